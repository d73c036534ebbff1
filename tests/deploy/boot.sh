#!/bin/sh
# Process 1 of new namespaces: build a throwaway root at $1, then become systemd in it.
# $2, unless empty, is a directory of the real machine that stays writable. The rest stay readable.
set -eu
root=$1
writable=$2
shift 2

mount -t tmpfs -o mode=755 root "$root"
cd "$root"
mkdir -p dev disks home old proc root run sys tmp units/service.d var/lib var/log var/tmp
chmod 1777 tmp var/tmp
for name in bin etc lib lib64 opt sbin usr; do
    if [ -L "/$name" ]; then
        cp -P "/$name" .
    elif [ -d "/$name" ]; then
        mkdir -p "$name" "layers/$name" "layers/$name.work"
        mount -t overlay -o "lowerdir=/$name,upperdir=layers/$name,workdir=layers/$name.work" layer "$name"
    fi
done
# These are often mounts of their own, which an overlay does not show.
for name in /etc/hosts /etc/resolv.conf; do
    [ ! -e "$name" ] || cp --remove-destination "$name" ".$name"
done
mkdir -p usr/lib/systemd/system
for name in etc/systemd/system usr/lib/systemd/system etc/backupd opt/backupd; do
    [ ! -d "$name" ] || mount -t tmpfs -o mode=755 empty "$name"
done
rm -f usr/local/bin/backupd usr/local/lib/systemd/*/backupd* usr/local/share/man/man1/backupd*
if [ -d /var/lib/dpkg ]; then
    mkdir var/lib/dpkg layers/dpkg layers/dpkg.work
    mount -t overlay -o lowerdir=/var/lib/dpkg,upperdir=layers/dpkg,workdir=layers/dpkg.work layer var/lib/dpkg
fi

mount -t tmpfs -o mode=755 run run
mount -t tmpfs -o mode=755 dev dev
for name in null zero full random urandom tty; do
    touch "dev/$name" && mount --bind "/dev/$name" "dev/$name"
done
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sys sys
mount -t cgroup2 cgroup sys/fs/cgroup

for path in "$@"; do
    mkdir -p ".$path"
    [ -n "$(ls -A ".$path")" ] || mount --bind -o ro "$path" ".$path"
done
[ -z "$writable" ] || { mkdir -p "$writable" ".$writable" && mount --bind "$writable" ".$writable"; }

# Empty targets, so that the shipped units run unchanged and nothing of the real machine starts.
for name in basic default multi-user network-online shutdown sysinit; do
    printf '[Unit]\nDefaultDependencies=no\n' >"usr/lib/systemd/system/$name.target"
done
printf '[Service]\nStandardOutput=append:/var/log/units\n' >units/service.d/log.conf

pivot_root . old
umount --lazy /old
mount --make-rshared /
exec env -i container=test SYSTEMD_GENERATOR_PATH=/none \
    SYSTEMD_UNIT_PATH=/units:/etc/systemd/system:/run/systemd/system:/usr/local/lib/systemd/system:/usr/lib/systemd/system \
    /lib/systemd/systemd --system --unit=default.target
