# shellcheck shell=bash
# Sourced by the other scripts: sets up what they need, and only what is missing.

PROJECT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
VENV=${BACKUPD_VENV:-$PROJECT/.venv}
PYTHON=${PYTHON:-python3}

# Arguments are COMMAND=PACKAGE: installs the Debian package of each command that is not there.
need_commands() {
    local pair missing=()
    for pair in "$@"; do
        PATH=$PATH:/usr/sbin command -v "${pair%%=*}" >/dev/null || missing+=("${pair#*=}")
    done
    [ ${#missing[@]} -eq 0 ] || install_packages "${missing[@]}"
}

install_packages() {
    local as_root=()
    [ "$(id -u)" -eq 0 ] || as_root=(sudo)
    echo "Installing with apt: $*"
    if ! { "${as_root[@]}" apt-get update -qq &&
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "$@" >/dev/null; }; then
        echo "error: could not install $*. Install that as root, then run this again." >&2
        exit 1
    fi
}

# Arguments are pip's: installs into the project's own virtual environment.
need_environment() {
    if [ ! -x "$VENV/bin/pip" ]; then
        need_commands "$PYTHON=python3"
        if ! "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "error: backupd needs Python 3.11 or newer. Name one in \$PYTHON." >&2
            exit 1
        fi
        "$PYTHON" -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
        "$PYTHON" -m venv "$VENV"
    fi
    echo "Installing backupd into $VENV"
    "$VENV/bin/pip" install --quiet --disable-pip-version-check "$@"
}
