"""Child processes and waits that cannot hang or be left behind."""
