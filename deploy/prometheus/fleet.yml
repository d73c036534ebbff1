# The fleet at a glance. ../grafana/fleet.json draws these.
groups:
  - name: backupd-fleet
    rules:
      - record: config:backupd_newest_backup_age:seconds
        expr: time() - max without (device) (backupd_backup_timestamp_seconds)
      - record: config:backupd_oldest_backup_age:seconds
        expr: time() - min without (device) (backupd_backup_timestamp_seconds)
      - record: config:backupd_health:max
        # Critical once overdue, even if the job was well when it last reported.
        expr: (backupd_health * 0 + 2 and time() > backupd_stale_timestamp_seconds) or backupd_health
      - record: fleet:backupd_jobs:count
        expr: count(backupd_health)
      - record: fleet:backupd_unhealthy_jobs:count
        expr: sum(config:backupd_health:max > bool 0)
      - record: fleet:backupd_stopped_jobs:count
        expr: sum(backupd_guard_stopped)
      - record: fleet:backupd_expected_loss_seconds:max
        expr: max(backupd_expected_loss_seconds)
