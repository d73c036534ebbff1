"""Keeps backups as ordinary snapshots in a restic repository. See docs/format.md."""
