"""backupd beside rsync, rsnapshot, restic and borg, interleaved in one run. See docs/performance.md."""
