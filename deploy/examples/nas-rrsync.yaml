# A server that keeps four backups on a NAS, through a key that can only run rsync in one directory.
#
# Here:
#   ssh-keygen -t ed25519 -N "" -f /etc/backupd/id_ed25519
#   ssh-keyscan nas.example.org > /etc/backupd/known_hosts    # Compare it with the NAS's own key.
# On the NAS, in ~backup/.ssh/authorized_keys:
#   restrict,command="rrsync /srv/backup/web1" ssh-ed25519 AAAA...
#
# Whoever is root here can use that key to erase these backups. pull-server.yaml avoids that.
sources: [/etc, /srv, /var/www]

x-nas: &nas
  ssh_key: /etc/backupd/id_ed25519
  known_hosts: /etc/backupd/known_hosts
  fake_super: true                # Keeps owners, although `backup` is not root there.

devices:                          # Paths start at rrsync's directory.
  - {<<: *nas, name: nas-1, path: "backup@nas.example.org:1"}
  - {<<: *nas, name: nas-2, path: "backup@nas.example.org:2"}
  - {<<: *nas, name: nas-3, path: "backup@nas.example.org:3"}
  - {<<: *nas, name: nas-4, path: "backup@nas.example.org:4"}

schedule:
  window: 01:00-05:00
