# A server that keeps 30 backups on a NAS, through a key that can only run rsync in one directory.
#
# Here:
#   ssh-keygen -t ed25519 -N "" -f /etc/backupd/id_ed25519
#   ssh-keyscan nas.example.org > /etc/backupd/known_hosts    # Compare it with the NAS's own key.
# On the NAS, in ~backup/.ssh/authorized_keys:
#   restrict,command="rrsync /srv/backup/web1" ssh-ed25519 AAAA...
#
# Whoever is root here can use that key to erase these backups. pull-server.yaml avoids that.
sources: [/etc, /srv, /var/www]

devices:
  - name: nas
    path: "backup@nas.example.org:."    # Paths start at rrsync's directory.
    ssh_key: /etc/backupd/id_ed25519
    known_hosts: /etc/backupd/known_hosts
    fake_super: true              # Keeps owners, although `backup` is not root there.
    max_backups: 30
    max_size: 500GB               # rrsync cannot tell how much space is free.

schedule:
  window: 01:00-05:00
