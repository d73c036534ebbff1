# A sample config for backupd. Only `sources` and `devices` are required; docs/config.md has every key.
# Relative paths start at this file's directory. After a change, run `backupd check`.
version: 1

# The directories to protect.
sources:
  - /etc
  - /home
  - path: /srv/uploads
    allow_empty: true             # Otherwise an empty source is taken for a missing mount.

# rsync patterns for what to leave out. A leading / is the root of the filesystem.
exclude: ["*.tmp", ".cache/", "/home/*/Downloads/"]

# Each device holds one backup: 2 to 64 of them. After adding one, run `backupd init`.
devices:
  - name: usb-a
    path: /mnt/usb-a/backup
  - name: usb-b
    path: /mnt/usb-b/backup
  - /mnt/disk3/backup             # The short form: its path is its name.
  - name: nas
    path: backup@nas.example.org:/srv/backup/web1
    port: 2222
    ssh_key: /etc/backupd/id_ed25519
    known_hosts: /etc/backupd/known_hosts
    fake_super: true              # Keeps owners although the far end is not root.
  - name: offsite
    path: rsync://web1@vault.example.org/backups/web1
    password_file: /etc/backupd/vault.password
    bandwidth_limit: 10MB/s

state_dir: /var/lib/backupd
verify_interval: 30d              # Or never.
stall_timeout: 15m

schedule:
  max_interval: 24h               # The newest backup is never older.
  min_interval: 12h               # Default: half of max_interval.
  # window: 22:00-06:00           # Default: at any time.
  # weekdays: mon-fri
  # time_zone: Europe/Berlin      # Default: the machine's.

policy:
  name: learned                   # Or greedy, worst-case, round-robin, hanoi, calendar.
  objective: exposure             # Or discrepancy.
  horizon: 180d                   # The longest time for which an infection may go unnoticed.
  typical_dwell: 11d              # The typical time from an infection to its discovery.

# hooks:
#   before:
#     command: runuser -u postgres -- pg_dumpall > /srv/uploads/postgres.sql
#     timeout: 30m
#   on_failure: logger -p user.err "backup failed"

guard:
  enabled: true                   # When changes look like an attack, nothing is overwritten.
  # canaries: [/home/shared/accounts-2019.xlsx]

# monitoring:
#   metrics_file: /var/lib/prometheus/node-exporter/backupd.prom
#   ping_url: https://monitor.example.org/ping/KEY
#   notify: ["ntfys://ntfy.example.org/TOPIC"]
