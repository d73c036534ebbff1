"""backupd beside rsync, rsnapshot, restic and borg, interleaved. See docs/research/performance.md."""
