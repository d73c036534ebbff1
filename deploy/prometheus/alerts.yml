# These compare timestamps with Prometheus's clock, so they also fire on a file that nobody updates.
groups:
  - name: backupd-alerts
    rules:
      - alert: BackupdStale
        expr: time() > backupd_stale_timestamp_seconds
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: the newest backup of {{ $labels.config }} is overdue"

      - alert: BackupdGuardStopped
        expr: backupd_guard_stopped == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: the sources of {{ $labels.config }} look attacked"

      - alert: BackupdDamaged
        expr: backupd_backup_damaged_entries > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: the backup on {{ $labels.device }} is damaged"

      - alert: BackupdFailing
        expr: backupd_consecutive_failures > 0
        for: 30m # The daemon's first retries may well mend it.
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: backups of {{ $labels.config }} are failing"

      - alert: BackupdNeedsAttention
        expr: backupd_problems{kind=~"no_state|no_backup|device|incomplete|clock|space|unverified|traceless|state_full|state_read_only|ping|infected"} > 0
        for: 6h # Time for a first backup.
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.config }} has a problem of kind {{ $labels.kind }}"

      - alert: BackupdLowSpace
        # While it is overwritten, a device holds both versions of each changed file.
        expr: backupd_device_free_bytes < 0.1 * backupd_backup_size_bytes
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.device }} has room for under a tenth of its backup"

      - alert: BackupdAttachDevice
        expr: backupd_device_wanted == 1
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }}: attach {{ $labels.device }}"

      - alert: BackupdGone
        expr: max_over_time(backupd_health[1d]) unless backupd_health
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.config }} has stopped reporting"
