#!/bin/sh
# Installs, upgrades or removes backupd as a system service. Backups and state are never touched.
set -eu
umask 022

checkout=$(cd "$(dirname "$0")/.." && pwd)
home=/opt/backupd
command=/usr/local/bin/backupd
units=/usr/local/lib/systemd
completion=/usr/local/share/bash-completion/completions/backupd
manual=/usr/local/share/man/man1
config=/etc/backupd/backupd.yaml
python=${PYTHON:-python3}
oldest_rsync=3.2.4
changed=no

usage() {
    cat <<END
Usage: $0 [--config FILE | --remove]

Install this checkout under $home, or upgrade to it. \$PYTHON names the interpreter.
A second run prints "nothing changed". To go back, run this from the older checkout;
CHANGELOG.md says when that is not possible.

  --config FILE  Also install FILE as $config, claim its devices and start the service.
                 If \`backupd init\` has claimed them with FILE already, the service takes them over.
                 A config that it replaces is kept as $config.~1~.
  --remove       Stop the services and remove the program. Configs, state and backups stay.

It exits with 1 if a device is refused or the service does not start. The service runs with the
devices that were claimed.

  $home/releases    A virtual environment for this release, and for the one before.
  $home/current     Points at the one in use.
  $command   The command.
  $units   The units.
  /usr/local/share         The man pages, and completion for bash.
  /etc/backupd             The configs, and a sample.
END
}

fail() {
    printf 'error: %s\nhint: %s\n' "$1" "$2" >&2
    exit "${3:-1}"
}

tell_change() {
    changed=yes
    printf '%s\n' "$1"
}

has_systemd() { [ -d /run/systemd/system ]; }

running_units() {
    if has_systemd; then
        systemctl list-units --plain --no-legend --state=active,activating,reloading \
            backupd.service 'backupd@*.service' | cut -d' ' -f1
    fi
}

put_file() {
    if ! cmp -s "$1" "$2"; then
        install -D -m 644 "$1" "$2"
        tell_change "wrote $2"
    fi
}

require_tools() {
    packages="on Debian: apt-get install rsync python3-venv"
    command -v rsync >/dev/null || fail "rsync is missing" "$packages"
    found=$(rsync --version | sed -n '1s/^rsync  *version v\{0,1\}\([0-9.]*\).*/\1/p')
    printf '%s\n' "$oldest_rsync" "$found" | sort --check=quiet --version-sort ||
        fail "rsync is ${found:-of an unknown version}, and backupd needs $oldest_rsync or newer" "upgrade rsync"
    "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        fail "$python is not Python 3.11 or newer with venv" "$packages; or set \$PYTHON"
    if [ -e "$command" ] && [ "$(readlink "$command")" != "$home/current/bin/backupd" ]; then
        fail "$command was installed by something else" "remove it first"
    fi
}

# The two would share the names of their units, and this one's files would hide the package's.
refuse_beside_package() {
    case $(dpkg-query --show --showformat='${db:Status-Status}' backupd 2>/dev/null) in
    "" | not-installed | config-files) ;;
    *) fail "backupd is installed as a Debian package" "upgrade or remove it with apt" ;;
    esac
}

fingerprint() {
    cd "$checkout"
    {
        "$python" -c 'import sys; print(sys.base_prefix, sys.version_info[:2])'
        find pyproject.toml deploy/man_pages.py policies scheduler -name __pycache__ -prune -o \
            -type f -exec sha256sum {} + | LC_ALL=C sort
    } | sha256sum | cut -c1-12
}

# Each release has an environment of its own, so a running daemon never sees half an upgrade.
build_release() {
    [ ! -e "$release/complete" ] || return 0
    echo "building $release"
    rm -rf "$release"
    if ! { "$python" -m venv "$release" && "$release/bin/python" -m pip install --quiet "$checkout"; }; then
        rm -rf "$release"
        fail "cannot build the environment" "see pip's message above; the installed release is untouched"
    fi
    "$release/bin/backupd" completion bash >"$release/completion.bash"
    "$release/bin/python" "$checkout/deploy/man_pages.py" "$release/man"
    touch "$release/complete"
}

require_running_jobs_to_load() {
    for unit in $(running_units); do
        name=${unit%.service}
        "$release/bin/backupd" -c "/etc/backupd/${name#backupd@}.yaml" check --config-only >/dev/null ||
            fail "the new release refuses the config of $unit" "mend it; the old release still runs"
    done
}

switch_release() {
    previous=$(readlink "$home/current" || true)
    if [ "$previous" != "$release" ]; then
        require_running_jobs_to_load
        ln -sfn "$release" "$home/next"
        mv -T "$home/next" "$home/current"
        tell_change "switched to $release"
        # The previous one stays for commands that are still running.
        for old in "$home"/releases/*; do
            [ "$old" = "$release" ] || [ "$old" = "$previous" ] || rm -rf "$old"
        done
    fi
    if [ ! -L "$command" ]; then
        mkdir -p "${command%/*}"
        ln -s "$home/current/bin/backupd" "$command"
        tell_change "wrote $command"
    fi
}

put_man_pages() {
    if [ "$(cat "$manual"/backupd*.1 2>/dev/null)" != "$(cat "$release"/man/man1/*)" ]; then
        rm -f "$manual"/backupd*.1
        install -D -m 644 -t "$manual" "$release"/man/man1/*
        tell_change "wrote the man pages in $manual"
    fi
}

install_program() {
    release=$home/releases/$(fingerprint)
    build_release
    switch_release
    put_file "$checkout/systemd/backupd.service" "$units/system/backupd.service"
    put_file "$checkout/systemd/backupd@.service" "$units/system/backupd@.service"
    put_file "$checkout/systemd/user/backupd.service" "$units/user/backupd.service"
    if [ $changed = yes ] && has_systemd; then
        systemctl daemon-reload
        for unit in $(running_units); do
            systemctl restart "$unit"
            echo "restarted $unit"
        done
    fi
    put_file "$release/completion.bash" "$completion"
    put_man_pages
    put_file "$checkout/deploy/backupd.yaml" "$config.sample"
}

write_config() {
    # It is checked in its new place, where its relative paths will start.
    install -m 600 "$1" "$config.new"
    if ! "$command" -c "$config.new" check --config-only >/dev/null; then
        rm "$config.new"
        fail "$1 was not installed" "mend it, and run this again" 2
    fi
    mv --backup=numbered "$config.new" "$config"
    tell_change "wrote $config"
}

# The markers name the config that claimed the devices. If that is the one being installed, it is the same job.
claim_devices() {
    if said=$("$command" -c "$config" init 2>&1); then
        printf '%s\n' "$said"
        return 0
    fi
    claimant=$(printf '%s\n' "$said" | sed -n "s/.* belongs to a job (\(.*\) on $(uname -n)).*/\1/p" | head -n 1)
    if [ -f "$claimant" ] && cmp -s "$claimant" "$config"; then
        take_over "$claimant" && "$command" -c "$config" init
    else
        printf '%s\n' "$said" >&2
        return 1
    fi
}

take_over() {
    owner=$(stat --dereference --format=%U "$1")
    if runuser -u "$owner" -- "$command" -c "$1" status --json | grep -q '"daemon_running": *true'; then
        fail "$owner still runs a daemon with $1" "stop it, and run this again"
    fi
    "$command" -c "$config" recover || return
    tell_change "took over the devices of $1; remove that file, and run backupd with sudo from now on"
}

# `enable --now` would exit with 0 although the start failed.
start_service() {
    if ! systemctl start backupd.service; then
        systemctl --quiet is-enabled backupd.service || systemctl stop backupd.service
        fail "backupd.service did not start" "mend what is named above or in its journal, and run this again"
    fi
    systemctl --quiet enable backupd.service
    tell_change "started backupd.service"
}

is_service() { has_systemd && systemctl --quiet "is-$1" backupd.service; }

install_job() {
    all_claimed=yes
    if ! cmp -s "$1" "$config"; then
        write_config "$1"
        claim_devices || all_claimed=no
        if is_service active; then systemctl reload backupd.service; fi
    elif ! is_service active; then
        claim_devices || all_claimed=no # An earlier run may have stopped short of this.
    fi
    if ! has_systemd; then
        echo "systemd is not running; start the daemon with: backupd run"
    elif ! { is_service enabled && is_service active; }; then
        start_service
    fi
    [ $all_claimed = yes ] || fail "not every device was claimed" "attach or mend the rest, then run: backupd init"
}

remove_program() {
    for unit in $(running_units); do
        systemctl stop "$unit"
        tell_change "stopped $unit"
    done
    [ "$(readlink "$command")" != "$home/current/bin/backupd" ] || rm "$command"
    for path in /etc/systemd/system/*.wants/backupd.service /etc/systemd/system/*.wants/backupd@*.service \
        "$units/system/backupd.service" "$units/system/backupd@.service" "$units/user/backupd.service" \
        "$completion" "$manual"/backupd*.1 "$config.sample" "$home/current" "$home/releases"; do
        if [ -e "$path" ] || [ -L "$path" ]; then
            rm -r "$path"
            tell_change "removed $path"
        fi
    done
    [ ! -d "$home" ] || rmdir --ignore-fail-on-non-empty "$home"
    if has_systemd; then systemctl daemon-reload; fi
    echo "kept the configs in /etc/backupd, the state in /var/lib, and all backups"
}

case "$#:${1:-}" in
0: | 1:--remove) ;;
2:--config) [ -f "$2" ] || fail "$2 is not a file" "deploy/examples has configs to start from" 2 ;;
1:-h | 1:--help) usage && exit 0 ;;
*) usage >&2 && exit 2 ;;
esac
[ "$(id -u)" = 0 ] || fail "this needs root" "run it with sudo"

if [ "${1:-}" = --remove ]; then
    [ -L "$home/current" ] || refuse_beside_package
    remove_program
else
    refuse_beside_package
    require_tools
    install_program
    if [ $# = 2 ]; then
        install_job "$2"
    elif [ ! -e "$config" ]; then
        echo "next: backupd init --source DIR --device DIR && systemctl enable --now backupd"
    elif has_systemd && [ -z "$(running_units)" ]; then
        echo "next: systemctl enable --now backupd"
    fi
fi
[ $changed = yes ] || echo "nothing changed"
