"""Notices an attack in the changes since the last backup, before any device is touched."""
