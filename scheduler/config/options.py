"""Every key of the config, described once. The loader and the JSON Schema both come from here."""

import math
import os
import re
import unicodedata
from collections.abc import Sequence

from policies.model import MOST_BACKUPS, OBJECTIVES, POLICY_NAMES
from scheduler.config import values
from scheduler.config.locations import parse_location, parse_path
from scheduler.config.model import CONDITIONS, Guard
from scheduler.config.patterns import MOST_PATTERNS, parse_pattern
from scheduler.config.problems import BadValue, quoted
from scheduler.config.repositories import parse_repository, parse_restic_option
from scheduler.config.shapes import ListOf, Option, Path, Schema, Section, Text, TextOrList

VERSION = 1
MAX_DEVICES = 64


def _integer(lowest: int, highest: int) -> Text:
    return Text(
        lambda text: values.parse_integer(text, lowest, highest),
        type="integer",
        minimum=lowest,
        maximum=highest,
    )


def _choice(choices: Sequence[str]) -> Text:
    return Text(lambda text: values.parse_choice(text, choices), enum=list(choices))


def _parse_version(text: str) -> int:
    version = values.parse_integer(text, 1, 10**9)
    if version > VERSION:
        raise BadValue(f"this backupd reads version {VERSION}, not {version}", "upgrade backupd")
    return version


def _parse_duration_or_never(text: str) -> float:
    return (
        math.inf if text.strip().lower() in ("never", "off", "no", "false") else values.parse_duration(text)
    )


def _parse_device_name(text: str) -> str:
    name = unicodedata.normalize("NFC", text.strip())  # A keyboard gives this form to --device.
    if not name or len(name) > 64 or re.search(r"^-|[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):
        raise BadValue(f"expected 1 to 64 printable characters, the first not a dash, got {quoted(text)}")
    return name


def _parse_stored_path(text: str) -> str:
    if not text.startswith("/"):
        raise BadValue(f'expected an absolute path such as "/web1/etc", got {quoted(text)}')
    return parse_path(text, "/")


def _parse_file_name(text: str) -> str:
    if text.strip() in ("", ".", "..") or re.search(r"[/\0*?]", text):
        raise BadValue(f'expected a plain file name such as ".nobackup", got {quoted(text)}')
    return _parse_argument(text)


def _parse_argument(text: str) -> str:
    try:
        if b"\0" in os.fsencode(text):
            raise BadValue("a command cannot hold a NUL character")
    except UnicodeEncodeError:
        raise BadValue("this locale cannot encode the command", "use a UTF-8 locale") from None
    return text


def _parse_shell_command(text: str) -> list[str]:
    if not text.strip():
        raise BadValue("the command is empty")
    if text.startswith("-"):
        raise BadValue("each entry is a whole command", "for arguments, write command: [program, argument]")
    return ["/bin/sh", "-c", _parse_argument(text)]


def _parse_ping_url(text: str) -> str:
    if not re.fullmatch(r"(?i:https?)://[^\s/?#]\S*", text.strip()) or not text.strip().isprintable():
        raise BadValue("expected an http:// or https:// URL without spaces (the value is not shown)")
    return text.strip()


def _parse_notify_url(text: str) -> str:
    if not re.match(r"[A-Za-z0-9+.-]+://", text.strip()) or not text.strip().isprintable():
        raise BadValue("expected an Apprise URL such as ntfys://host/topic (the value is not shown)")
    return text.strip()


_BOOLEAN = Text(values.parse_boolean, type="boolean")
_DURATION = Text(values.parse_duration, pattern="[A-Za-z]")
_SHARE = Text(values.parse_share, type=["string", "number"], exclusiveMinimum=0, exclusiveMaximum=1)
_PATH = Path(parse_path)
_PATTERNS = ListOf(Text(parse_pattern), MOST_PATTERNS)
_PORT = _integer(1, 65535)
_COUNT = _integer(0, MOST_BACKUPS)
_MAX_BACKUPS = _integer(1, MOST_BACKUPS)
_SIZE = Text(values.parse_size, pattern="[A-Za-z]")
_CHANCE = Text(values.parse_chance, type=["string", "number"], minimum=0, exclusiveMaximum=1)

_REMOTE_OPTIONS = {
    "port": Option(_PORT, "The port of the ssh server or rsync daemon."),
    "ssh_key": Option(_PATH, "The private key for ssh. It must need no passphrase."),
    "known_hosts": Option(_PATH, "The file that holds the ssh server's host key."),
    "password_file": Option(_PATH, "The file that holds the password for the rsync daemon, or for restic."),
    "bandwidth_limit": Option(Text(values.parse_rate), "The highest transfer rate, such as 10MB/s."),
}

_SOURCE = Section(
    {
        "path": Option(
            Path(parse_location), "A local directory, file or glob, or a remote directory.", required=True
        ),
        "allow_empty": Option(_BOOLEAN, "Go on when it is empty, or when a glob has lost matches.", False),
        "store_as": Option(Text(_parse_stored_path), "A remote source's absolute path inside a backup."),
        "checksum": Option(_BOOLEAN, "Read every file of a remote source, not just sizes and times.", True),
        **_REMOTE_OPTIONS,
    },
    short_form="path",
)

_DEVICE = Section(
    {
        "name": Option(Text(_parse_device_name), "What commands and messages call it. Default: its path."),
        "path": Option(
            Path(parse_location), "The device's directory, local or remote.", required=True, unless="restic"
        ),
        "restic": Option(
            Path(parse_repository), "In place of path: a restic repository, as restic names it."
        ),
        "env_file": Option(_PATH, "The file with a provider's keys for restic, in lines of NAME=value."),
        "restic_options": Option(
            ListOf(Text(parse_restic_option), 32), "What restic takes after -o.", secret=True
        ),
        "prune_interval": Option(
            Text(_parse_duration_or_never), "How often restic frees the room of dropped backups.", "7d"
        ),
        "max_backups": Option(_MAX_BACKUPS, "The most backups that it holds. Default: the top level's."),
        "max_size": Option(_SIZE, "The most space that its backups take together, such as 500GB."),
        "max_absence": Option(
            Text(_parse_duration_or_never), "How long it may be away before `status` warns, or never."
        ),
        "overwrite": Option(
            _choice(("safe", "in-place")),
            "For a device that holds one backup: safe keeps it until the new one is complete, "
            "and in-place needs less room.",
            "safe",
        ),
        "fake_super": Option(
            _BOOLEAN, "Keep owners in extended attributes, where root is not at hand.", False
        ),
        **_REMOTE_OPTIONS,
    },
    short_form="path",
)

_SCHEDULE = Section(
    {
        "max_interval": Option(
            _DURATION, "A backup is due at least this often. Default: 24h, or none for discrepancy."
        ),
        "min_interval": Option(_DURATION, "The least time between backups. Default: half of max_interval."),
        "window": Option(Text(values.parse_hours), "When scheduled backups may start, such as 22:00-06:00."),
        "weekdays": Option(ListOf(Text(values.parse_weekdays), 7, 1), "The window's days, such as mon-fri."),
        "time_zone": Option(Text(values.parse_time_zone), "The window's zone. Default: the machine's."),
        "wait_for": Option(
            ListOf(_choice(CONDITIONS), len(CONDITIONS)),
            "Put off what is due while on battery (mains), or on a metered network (unmetered).",
        ),
        "max_age": Option(
            _DURATION, "Wait no longer once the newest backup is this old. Default: twice max_interval."
        ),
        "keep_awake": Option(_BOOLEAN, "Hold off sleep during a run, where logind allows it.", True),
    }
)

_KEEP = Section(
    {
        period: Option(_COUNT, f"How many {period} backups to keep.", 0)
        for period in ("daily", "weekly", "monthly", "yearly")
    }
)

_ALSO_KEEP = Section(
    {
        "monthly": Option(_COUNT, "For how many months to keep one backup each.", 0),
        "yearly": Option(_COUNT, "For how many years to keep one backup each.", 0),
    }
)

_POLICY = Section(
    {
        "name": Option(_choice(POLICY_NAMES), "What chooses the device and the time.", "learned"),
        "objective": Option(_choice(OBJECTIVES), "What the policy is scored by.", "exposure"),
        "horizon": Option(_DURATION, "The longest time for which an infection may go unnoticed.", "180d"),
        "typical_dwell": Option(_DURATION, "The typical time from an infection to its discovery.", "11d"),
        "device_loss": Option(_CHANCE, "The chance that one device is gone when it is needed.", "20%"),
        "also_keep": Option(_ALSO_KEEP, "Monthly and yearly records that must outlive the horizon."),
        "weights": Option(_PATH, "Your own weights for the learned policy, from `backupd train`."),
        "keep": Option(_KEEP, "The calendar policy's rule. Default: the best split for the devices."),
    },
    short_form="name",
)

_HOOKS = ListOf(
    Section(
        {
            "command": Option(
                TextOrList(Text(_parse_shell_command), ListOf(Text(_parse_argument), 1000, 1)),
                "A line for /bin/sh, or a list of a program and its arguments.",
                required=True,
            ),
            "timeout": Option(_DURATION, "How long it may run.", "1h"),
        },
        short_form="command",
    ),
    most=100,
)

_GUARD = Section(
    {
        "enabled": Option(_BOOLEAN, "Look for signs of an attack before each backup.", Guard.enabled),
        "scrambled_share": Option(_SHARE, "Stop when this share of files is noise.", Guard.scrambled_share),
        "renamed_share": Option(_SHARE, "Stop when this share has new extensions.", Guard.renamed_share),
        "deleted_share": Option(_SHARE, "Stop when this share of files is gone.", Guard.deleted_share),
        "min_files": Option(_integer(1, 10**9), "Fewer affected files raise no suspicion.", Guard.min_files),
        "sample_size": Option(_integer(10, 100_000), "The most files read per check.", Guard.sample_size),
        "canaries": Option(ListOf(_PATH, 1000), "Files that nobody changes. Stop when one changes or goes."),
    },
    short_form="enabled",
)

_MONITORING = Section(
    {
        "metrics_file": Option(_PATH, "A file to keep Prometheus metrics in."),
        "metrics_port": Option(_PORT, "A port on loopback at which the daemon serves metrics."),
        "ping_url": Option(
            Text(_parse_ping_url), "A dead man's switch, in the Healthchecks convention.", secret=True
        ),
        "notify": Option(
            ListOf(Text(_parse_notify_url), 100), "Apprise URLs to send alerts to.", secret=True
        ),
    }
)

CONFIG = Section(
    {
        "version": Option(Text(_parse_version, type="integer", const=VERSION), "The file's format.", VERSION),
        "sources": Option(ListOf(_SOURCE, 256, 1), "The directories and files to protect.", required=True),
        "exclude": Option(_PATTERNS, "rsync patterns for what to leave out."),
        "exclude_from": Option(ListOf(_PATH, 16), "Files that hold more such patterns, one a line."),
        "exclude_caches": Option(_BOOLEAN, "Leave out what directories with a CACHEDIR.TAG hold.", False),
        "exclude_if_present": Option(
            ListOf(Text(_parse_file_name), 100), "Leave out what directories with a file of this name hold."
        ),
        "exclude_larger_than": Option(_SIZE, "Leave out files above this size, such as 2GB."),
        "include": Option(_PATTERNS, "Patterns for what to back up although an exclude key leaves it out."),
        "devices": Option(
            ListOf(_DEVICE, MAX_DEVICES, 1), "The places that hold the backups.", required=True
        ),
        "max_backups": Option(_MAX_BACKUPS, "The most backups that each device holds.", 1),
        "state_dir": Option(_PATH, "Where the job keeps its history and its lock."),
        "cross_mounts": Option(_BOOLEAN, "Back up other filesystems mounted inside a source.", True),
        "verify_interval": Option(
            Text(_parse_duration_or_never), "How often the daemon verifies each backup, or never.", "30d"
        ),
        "stall_timeout": Option(_DURATION, "Give up on a backup that makes no progress for so long.", "15m"),
        "schedule": Option(_SCHEDULE, "How often, and when, backups are made."),
        "policy": Option(_POLICY, "How the next device, and the backups to drop, are chosen."),
        "hooks": Option(
            Section(
                {
                    "before": Option(_HOOKS, "Run before a backup. If one fails, no device is touched."),
                    "after": Option(_HOOKS, "Run after a backup, whether it worked or not."),
                    "on_failure": Option(_HOOKS, "Run when a backup has failed."),
                }
            ),
            "Commands to run round each backup.",
            secret=True,  # A command line may hold a password.
        ),
        "guard": Option(_GUARD, "When changes look like an attack, nothing is overwritten."),
        "monitoring": Option(_MONITORING, "Metrics and alerts."),
    }
)


def json_schema() -> Schema:
    """For editors. It describes the usual spelling of each value; the loader takes more."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "backupd config",
        **CONFIG.schema(),
        "patternProperties": {"^x-": {}},
    }
