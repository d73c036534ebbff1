"""How a device's directory is reached: directly, or through rsync alone."""
