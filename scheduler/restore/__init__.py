"""Reading backups: list, compare, verify and restore."""
