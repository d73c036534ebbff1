"""What the commands that read backups share."""

import os
import shlex
import stat
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import click

from scheduler.cli.completing import complete_backup, complete_device
from scheduler.cli.jobs import config_argument, job_with_marks, load_job
from scheduler.cli.output import print_detail
from scheduler.config.model import Config, Device
from scheduler.config.moments import end_of_day, parse_moment, parse_past_moment
from scheduler.config.repositories import parse_place
from scheduler.config.search import find_config
from scheduler.errors import UsageError
from scheduler.formats.listing import Entry, is_within
from scheduler.job import Job
from scheduler.text import iso_time

Command = TypeVar("Command", bound=Callable[..., Any])

_FILE = click.Path(exists=True, dir_okay=False, resolve_path=True)
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
_FROM_OPTIONS = (
    click.option(
        "--from",
        "places",
        multiple=True,
        metavar="PLACE",
        help="Read this device, without a config. May be repeated.",
    ),
    click.option("--port", type=click.IntRange(1, 65535), metavar="N", help="With --from."),
    click.option("--ssh-key", type=_FILE, help="With --from."),
    click.option("--known-hosts", type=_FILE, help="With --from."),
    click.option("--password-file", type=_FILE, help="With --from: an rsync daemon's, or restic's."),
    click.option("--env-file", type=_FILE, help="With --from: a provider's keys for restic."),
)


def from_options(command: Command) -> Command:
    for option in reversed(_FROM_OPTIONS):
        command = option(command)
    return command


def reader_job(**place: Any) -> Job:
    """The configured job, even if its state is damaged, or a throwaway one around the devices of --from."""
    job = _job_at(**place)
    job.ignore_damaged_state()
    return job


def job_to_describe(**place: Any) -> Job:
    """For the commands that read only the state. With --from, that is first filled from the devices."""
    job = _job_at(**place)
    if job.is_without_config:
        from scheduler.restore.lost_job import read_lost_job  # `status` starts faster without.

        read_lost_job(job)
    return job


def _job_at(places: Sequence[str] = (), **access: Any) -> Job:
    given = {name: value for name, value in access.items() if value is not None}
    if not places:
        if given:
            raise UsageError(f"--{next(iter(given)).replace('_', '-')} goes with --from")
        try:
            find_config(config_argument())
        except UsageError as error:
            raise UsageError(
                str(error), f"{error.hint}; to read a device without one, add `--from PLACE`"
            ) from None
        return load_job()
    try:
        parsed = (parse_place(place, "password_file" in given, os.getcwd()) for place in places)
        locations = dict.fromkeys(replace(location, **given) for location in parsed)
    except ValueError as error:
        raise UsageError(f"--from: {error}") from error
    state_dir = click.get_current_context().with_resource(tempfile.TemporaryDirectory(prefix="backupd-"))
    print_detail(f"reading {', '.join(map(str, locations))}, without a config")
    return job_with_marks(Config("", (), tuple(Device(str(one), one) for one in locations), state_dir))


def from_arguments(job: Job) -> str:
    """What a command that we suggest needs in order to read the same devices. It begins with a space."""
    if not job.is_without_config:
        return ""
    words = [word for device in job.config.devices for word in ("--from", device.name)]
    given = click.get_current_context().params
    for name in ("port", "ssh_key", "known_hosts", "password_file", "env_file"):
        if given.get(name) is not None:
            words += [f"--{name.replace('_', '-')}", str(given[name])]
    return f" {shlex.join(words)}"


def backup_options(command: Command) -> Command:
    """`--device` and `--backup`, of which `named_backup` makes one name."""
    device = click.option(
        "--device", metavar="NAME", shell_complete=complete_device, help="This device's newest backup."
    )
    backup = click.option(
        "--backup",
        metavar="ID",
        shell_complete=complete_backup,
        help="This backup. Default: the newest that is not marked as infected.",
    )
    return backup(device(command))


def named_backup(device: str | None, backup: str | None) -> str | None:
    if device is not None and backup is not None:
        raise UsageError("give --device or --backup, not both")
    return backup if device is None else device


def moment_options(command: Command) -> Command:
    """`--before` and `--on`, of which `latest_moment` makes one moment."""
    before = click.option("--before", metavar="TIME", help="The newest backup that ended before then.")
    on = click.option("--on", "day", metavar="DAY", help="The last backup of that day, such as tuesday.")
    return on(before(command))


def latest_moment(name: str | None, before: str | None, day: str | None, now: float) -> float | None:
    if sum(given is not None for given in (name, before, day)) > 1:
        raise UsageError("give one of --backup, --device, --on or --before, not both")
    if day is None:
        return typed_moment("--before", before, now, parse_past_moment)
    return end_of_day(typed_moment("--on", day, now, parse_past_moment) or 0)


def typed_moment(
    flag: str, text: str | None, now: float, parse: Callable[[str, float], float] = parse_moment
) -> float | None:
    try:
        return None if text is None else parse(text, now)
    except ValueError as error:
        raise UsageError(f"{flag}: {error}") from error


def as_in_sources(job: Job, typed: Sequence[str]) -> list[str]:
    """Absolute paths as the backups have them. The working directory's path has its symlinks resolved."""
    sources = [os.fsencode(one.location.path) for one in job.config.sources if one.location.is_local]
    paths = []
    for path in (os.fsencode(os.path.abspath(one)) for one in typed):
        for source in () if any(is_within(path, source) for source in sources) else sources:
            if is_within(path, real := os.path.realpath(source)):
                paths.append(source + path[len(real) :])
                break
        else:
            paths.append(path)
    return list(map(os.fsdecode, paths))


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
