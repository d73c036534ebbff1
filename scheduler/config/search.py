"""Where the config and the state live when nobody says."""

import os
import zlib

from scheduler.errors import UsageError
from scheduler.text import printable

_SYSTEM_DIR = "/etc/backupd"
_FILE_NAME = "backupd.yaml"
_INIT_HINT = "write one with `backupd init --source DIR --device DIR`, or name one with -c FILE"


def find_config(path: str | None) -> str:
    """The absolute path of the config: the one named, $BACKUPD_CONFIG, the user's, or the system's."""
    named = path or os.environ.get("BACKUPD_CONFIG")
    candidates = [named] if named else [_user_config(), os.path.join(_SYSTEM_DIR, _FILE_NAME)]
    for candidate in map(_absolute, candidates):
        try:
            os.lstat(candidate)
        except OSError as error:
            # Behind a closed directory there may well be a config, and reading it will name the cause.
            if not isinstance(error, PermissionError) or (not named and candidate == _user_config()):
                continue
        return candidate
    origin = " (from $BACKUPD_CONFIG)" if named and not path else ""
    raise UsageError(f"no config at {' or '.join(map(printable, candidates))}{origin}", _INIT_HINT)


def default_config_path() -> str:
    """Where `init` writes a new config."""
    usual = os.path.join(_SYSTEM_DIR, _FILE_NAME) if os.geteuid() == 0 else _user_config()
    return _absolute(os.environ.get("BACKUPD_CONFIG") or usual)


def default_state_dir(config_path: str) -> str:
    """A directory for this job alone, the same for the service and for a command in a shell."""
    if from_systemd := os.environ.get("STATE_DIRECTORY", "").partition(":")[0]:
        return os.path.abspath(from_systemd)
    directory, name = os.path.split(config_path := _canonical(config_path))
    if directory == os.path.realpath(_SYSTEM_DIR):
        return "/var/lib/backupd" + ("" if name == _FILE_NAME else f"-{name.removesuffix('.yaml')}")
    usual = os.path.join(_xdg_dir("XDG_STATE_HOME", ".local/state"), "backupd")
    if config_path == _canonical(_user_config()):
        return usual
    encoded = os.fsencode(config_path)
    return f"{usual}-{os.path.splitext(name)[0][:40]}-{zlib.crc32(encoded):08x}"


def _user_config() -> str:
    return os.path.join(_xdg_dir("XDG_CONFIG_HOME", ".config"), "backupd", _FILE_NAME)


def _xdg_dir(variable: str, in_home: str) -> str:
    value = os.environ.get(variable, "")
    return os.path.abspath(value if os.path.isabs(value) else os.path.expanduser(f"~/{in_home}"))


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _canonical(path: str) -> str:
    """The file itself is not resolved: deployment tools point it at a new target with each release."""
    directory, name = os.path.split(path)
    return os.path.join(os.path.realpath(directory), name)
