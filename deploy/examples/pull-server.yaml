# A backup server that fetches from a client, which holds no key to its backups and cannot erase them.
# One job for each client: save this as /etc/backupd/web1.yaml, then
#   backupd -c /etc/backupd/web1.yaml init && systemctl enable --now backupd@web1
#
# On the client, in /root/.ssh/authorized_keys, a key that can only read:
#   restrict,command="rrsync -ro /" ssh-ed25519 AAAA...
x-client: &client
  ssh_key: /etc/backupd/id_ed25519
  known_hosts: /etc/backupd/known_hosts

sources:
  - {<<: *client, path: "root@web1.example.org:/etc"}
  - {<<: *client, path: "root@web1.example.org:/srv"}

devices:
  - {name: disk1, path: /mnt/disk1/web1, max_size: 200GB}    # The limit leaves room for other clients.
  - {name: disk2, path: /mnt/disk2/web1, max_size: 200GB}
max_backups: 30

policy:
  also_keep: {monthly: 12, yearly: 7}

monitoring:
  metrics_file: /var/lib/prometheus/node-exporter/backupd-web1.prom
