"""The product: config, state, devices, the steps of a backup, the daemon and the command line."""
