#!/bin/sh
# Process 1 of new namespaces: build a throwaway root at $1, then become systemd in it.
# The other arguments are paths of the real machine that must stay readable.
set -eu
root=$1
shift

mount -t tmpfs -o mode=755 root "$root"
cd "$root"
mkdir -p dev home mnt old proc root run sys tmp units/service.d var/lib var/log var/tmp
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
for name in etc/systemd/system etc/backupd opt/backupd; do
    [ ! -d "$name" ] || mount -t tmpfs -o mode=755 empty "$name"
done
rm -f usr/local/bin/backupd usr/local/lib/systemd/*/backupd*
for path in "$@"; do
    [ -e ".$path" ] || { mkdir -p ".$path" && mount --bind -o ro "$path" ".$path"; }
done

mount -t tmpfs -o mode=755 run run
mount -t tmpfs -o mode=755 dev dev
for name in null zero full random urandom tty; do
    touch "dev/$name" && mount --bind "/dev/$name" "dev/$name"
done
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sys sys
mount -t cgroup2 cgroup sys/fs/cgroup

# Empty targets, so that the shipped units run unchanged and nothing of the real machine starts.
for name in basic default multi-user network-online shutdown sysinit; do
    printf '[Unit]\nDefaultDependencies=no\n' >"units/$name.target"
done
printf '[Service]\nStandardOutput=append:/var/log/units\n' >units/service.d/log.conf

pivot_root . old
umount --lazy /old
mount --make-rshared /
exec env -i container=test SYSTEMD_GENERATOR_PATH=/none \
    SYSTEMD_UNIT_PATH=/units:/etc/systemd/system:/run/systemd/system:/usr/local/lib/systemd/system \
    /lib/systemd/systemd --system --unit=default.target
