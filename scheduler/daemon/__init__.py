"""Runs backups and verifications when they are due."""
