# A workstation and three USB disks. A disk that is unplugged is out of ransomware's reach, so attach
# one at a time and swap it every week. `backupd status` says which to bring next.
#
# Give each disk a Linux filesystem and a fixed mount point, with a line such as this in /etc/fstab:
#   LABEL=usb-a  /mnt/usb-a  ext4  nofail,x-systemd.device-timeout=5s  0  2
# Mount all three for `backupd init`.
sources: [/etc, /home]
exclude: [".cache/", "/home/*/Downloads/", "/home/*/.local/share/Trash/"]

devices:
  - {name: usb-a, path: /mnt/usb-a/backup}
  - {name: usb-b, path: /mnt/usb-b/backup}
  - {name: usb-c, path: /mnt/usb-c/backup}
max_backups: 30

policy:
  device_loss: 30%                # Disks that travel are lost more often.

# monitoring:
#   notify: ["ntfys://ntfy.example.org/TOPIC"]
