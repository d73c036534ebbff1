"""Reading what is to be backed up: pulling, excluding and scanning. It knows nothing of devices."""
