"""What the commands that read backups share."""

import os
import stat
import tempfile
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import click

from scheduler.cli.jobs import load_job
from scheduler.config.locations import parse_location
from scheduler.config.model import Config, Device
from scheduler.config.moments import parse_moment
from scheduler.errors import UsageError
from scheduler.formats.listing import Entry
from scheduler.job import Job
from scheduler.text import iso_time

Command = TypeVar("Command", bound=Callable[..., Any])

_FILE = click.Path(exists=True, dir_okay=False, resolve_path=True)
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
_FROM_OPTIONS = (
    click.option("--from", "place", metavar="PLACE", help="Read the device at this path; needs no config."),
    click.option("--port", type=click.IntRange(1, 65535), help="With --from."),
    click.option("--ssh-key", type=_FILE, help="With --from."),
    click.option("--known-hosts", type=_FILE, help="With --from."),
    click.option("--password-file", type=_FILE, help="With --from."),
)


def from_options(command: Command) -> Command:
    for option in reversed(_FROM_OPTIONS):
        command = option(command)
    return command


def reader_job(place: str | None = None, **access: Any) -> Job:
    """The configured job, or a throwaway one around the single device at `place`."""
    given = {name: value for name, value in access.items() if value is not None}
    if place is None:
        if given:
            raise UsageError(f"--{next(iter(given)).replace('_', '-')} goes with --from")
        job = load_job()
        job.ignore_damaged_state()
        return job
    try:
        location = replace(parse_location(place, os.getcwd()), **given)
    except ValueError as error:
        raise UsageError(f"--from: {error}") from error
    state_dir = click.get_current_context().with_resource(tempfile.TemporaryDirectory(prefix="backupd-"))
    return Job(Config("", (), (Device(str(location), location),), state_dir))


def typed_moment(flag: str, text: str | None, now: float) -> float | None:
    try:
        return None if text is None else parse_moment(text, now)
    except ValueError as error:
        raise UsageError(f"{flag}: {error}") from error


def mtime_of(entry: Entry) -> float:
    return entry.stat.mtime_ns / 1e9


def entry_json(entry: Entry) -> dict[str, object]:
    found = entry.stat
    return {
        "path": os.fsdecode(entry.path),
        "type": _TYPES.get(found.kind, "special"),
        "mode": f"{stat.S_IMODE(found.mode):04o}",
        "uid": found.uid,
        "gid": found.gid,
        "size": found.size if found.is_file else None,
        "mtime": iso_time(mtime_of(entry)),
        "hash": entry.hash.hex() if found.is_file else None,
        "target": None if entry.target is None else os.fsdecode(entry.target),
    }
