"""Planning for devices that hold several backups: where the next one goes, and which it displaces."""
