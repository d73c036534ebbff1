#!/bin/sh
# Installs, upgrades or removes backupd as a system service. Backups and state are never touched.
set -eu
umask 022

checkout=$(cd "$(dirname "$0")/.." && pwd)
home=/opt/backupd
command=/usr/local/bin/backupd
units=/usr/local/lib/systemd
completion=/usr/local/share/bash-completion/completions/backupd
config=/etc/backupd/backupd.yaml
python=${PYTHON:-python3}
changed=no

usage() {
    cat <<END
Usage: $0 [--config FILE | --remove]

Install this checkout under $home, or upgrade to it. \$PYTHON names the interpreter.

  --config FILE  Also install FILE as $config, claim its devices and start the service.
  --remove       Stop the services and remove the program. Configs, state and backups stay.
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
    "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        fail "$python is not Python 3.11 or newer with venv" "$packages; or set \$PYTHON"
    if [ -e "$command" ] && [ "$(readlink "$command")" != "$home/current/bin/backupd" ]; then
        fail "$command was installed by something else" "remove it first"
    fi
}

fingerprint() {
    cd "$checkout"
    {
        "$python" -c 'import sys; print(sys.base_prefix, sys.version_info[:2])'
        find pyproject.toml policies scheduler -name __pycache__ -prune -o -type f -exec sha256sum {} + |
            LC_ALL=C sort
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
    put_file "$checkout/deploy/backupd.yaml" "$config.sample"
}

install_config() {
    if ! cmp -s "$1" "$config"; then
        # Checked in its new place, where its relative paths will start.
        install -m 600 "$1" "$config.new"
        if ! "$command" -c "$config.new" check --config-only >/dev/null; then
            rm "$config.new"
            fail "$1 was not installed" "mend it, and run this again" 2
        fi
        mv --backup=numbered "$config.new" "$config"
        tell_change "wrote $config"
        "$command" -c "$config" init ||
            echo "warning: attach or mend the devices that were refused, then run: backupd init" >&2
        if has_systemd; then systemctl try-reload-or-restart backupd.service; fi
    fi
    if ! has_systemd; then
        echo "systemd is not running; start the daemon with: backupd run"
    elif ! { systemctl --quiet is-enabled backupd.service && systemctl --quiet is-active backupd.service; }; then
        systemctl --quiet enable --now backupd.service
        tell_change "started backupd.service"
    fi
}

remove_program() {
    for unit in $(running_units); do
        systemctl stop "$unit"
        tell_change "stopped $unit"
    done
    [ "$(readlink "$command")" != "$home/current/bin/backupd" ] || rm "$command"
    for path in /etc/systemd/system/*.wants/backupd.service /etc/systemd/system/*.wants/backupd@*.service \
        "$units/system/backupd.service" "$units/system/backupd@.service" "$units/user/backupd.service" \
        "$completion" "$config.sample" "$home/current" "$home/releases"; do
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
    remove_program
else
    require_tools
    install_program
    if [ $# = 2 ]; then
        install_config "$2"
    elif [ ! -e "$config" ]; then
        echo "next: backupd init --source DIR --device DIR --device DIR && systemctl enable --now backupd"
    elif has_systemd && [ -z "$(running_units)" ]; then
        echo "next: systemctl enable --now backupd"
    fi
fi
[ $changed = yes ] || echo "nothing changed"
