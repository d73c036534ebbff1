# A sample config for backupd. Only `sources` and `devices` are required; docs/reference/config.md has every key.
# Relative paths start at this file's directory. After a change, run `backupd check`.
version: 1

# What to protect: directories, files and globs.
sources:
  - /etc
  - /home
  - /var/spool/cron/crontabs/root
  - "/opt/*/config"
  - path: /srv/uploads
    allow_empty: true             # Otherwise an empty source is taken for a missing mount.

# rsync patterns for what to leave out. A leading / is the root of the filesystem.
exclude: ["*.tmp", ".cache/", "/home/*/Downloads/"]
include: ["/home/*/Downloads/**.pdf"]   # Backed up, whatever would leave it out.
exclude_caches: true              # Directories that a program has marked with a CACHEDIR.TAG.
exclude_if_present: .nobackup
# exclude_larger_than: 4GB
# exclude_from: excludes.txt      # More patterns, one a line.

# The most backups on each device. They share their unchanged files.
max_backups: 30

# The places that hold the backups: 1 to 64 of them. `backupd init --device PLACE` adds one.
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
    max_backups: 12               # In place of the top level's.
    max_size: 500GB               # Backups are dropped to stay within it.

state_dir: /var/lib/backupd
verify_interval: 30d              # Or never.
stall_timeout: 15m

schedule:
  max_interval: 24h               # A backup is due at least this often.
  min_interval: 12h               # Default: half of max_interval.
  # window: 22:00-06:00           # Default: at any time.
  # weekdays: mon-fri
  # time_zone: Europe/Berlin      # Default: the machine's.
  # wait_for: [mains, unmetered]  # For a laptop.
  # max_age: 3d                   # Wait no longer once the newest backup is this old.

policy:
  name: learned                   # Or greedy, ddpg, worst-case, round-robin, hanoi, calendar.
  objective: exposure             # Or discrepancy.
  horizon: 180d                   # The longest time for which an infection may go unnoticed.
  typical_dwell: 11d              # The typical time from an infection to its discovery.
  device_loss: 20%                # The chance that one device is gone when it is needed.
  also_keep:                      # Records that must outlive the horizon.
    monthly: 12
    yearly: 7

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
