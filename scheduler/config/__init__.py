"""The YAML file, read into frozen values."""
