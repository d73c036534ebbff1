"""Runs rsync against one location, for the tree store and for pulling a source."""
