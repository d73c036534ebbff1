"""Which backups there are, and which of them may be dropped. It reads and writes nothing."""
