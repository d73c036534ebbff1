# A sample. Each job is a config as docs/reference/config.md describes it. Keep secrets in Ansible Vault.
backupd:
  hosts:
    web1.example.org:
    web2.example.org:
  vars:
    backupd_jobs:
      backupd:
        sources: [/etc, /srv]
        max_backups: 30
        devices:
          - {name: disk-a, path: /mnt/disk-a/backup}
          - {name: disk-b, path: /mnt/disk-b/backup}
          - {name: nas, path: "backup@nas.example.org:/srv/backup/{{ inventory_hostname }}"}
        monitoring:
          metrics_file: /var/lib/prometheus/node-exporter/backupd.prom
