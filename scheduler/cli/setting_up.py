"""The work of `init`: starting a job, or claiming and adding devices for one that exists."""

import os
import shlex
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import click

from scheduler.cli.jobs import tell_of_wait
from scheduler.cli.progress import progress_bar
from scheduler.config.editing import save, with_device, with_in_place
from scheduler.config.load import load_config, parse_config
from scheduler.config.model import Config, Source
from scheduler.config.template import keys_of_new_devices, render_config
from scheduler.config.wildcards import has_wildcard
from scheduler.devices.claim import Claim, claim_devices
from scheduler.devices.footprint import Footprint, NewDevices
from scheduler.errors import BackupdError, UsageError
from scheduler.job import Job
from scheduler.sources.expansion import count_matches
from scheduler.stores.opening import own_places
from scheduler.text import printable

_LONE = "cannot make hard links, so it holds one backup, and a job needs room for two"
_IN_PLACE = "It can hold one backup, which is given up just before the next is written there"


@dataclass(frozen=True)
class Options:
    replaced: Collection[str]
    needs_mount: bool
    in_place: bool  # The user accepts it for each device that needs it.
    may_ask: bool


@dataclass(frozen=True)
class Outcome:
    job: Job
    claims: list[Claim]
    did: str = ""  # What was done to the config, if anything: "wrote" or "changed".


def start_job(
    path: str, sources: Sequence[str], devices: Sequence[str], max_backups: int, options: Options
) -> Outcome:
    """The config stays if a device is refused, so that `init` alone can go on once that is mended."""
    config = parse_config(render_config(sources, devices, max_backups).encode(), path)
    for source in config.sources:
        _require_source(config, source)
    directory, state = Footprint(os.path.dirname(path)), Footprint(config.state_dir)
    _create(config)
    job = _checked(Job(load_config(path)))
    with job.writing(tell_of_wait):
        new = NewDevices(job, list(config.devices))
        claims = _claim(job, options)
        single = _without_hard_links(job)
        is_hopeless = bool(single) and len(devices) == 1 and config.devices[0].location.is_local
        if is_hopeless:
            new.unclaim()
        else:
            if single and len(devices) > 1:
                job.config = parse_config(render_config(sources, devices, max_backups, single).encode(), path)
            claims = _settle_in_place(job, claims, options)
            if job.config != config:
                save(job.config)
    if is_hopeless:
        os.unlink(path)
        state.remove_new_content()
        directory.remove_new_directories()
        place = config.devices[0].location.path
        halves = shlex.join(["--device", f"{place}/1", "--device", f"{place}/2", "--in-place"])
        raise BackupdError(
            f"{place} {_LONE}. Nothing was set up",
            hint="format it with ext4 or the like, which keeps many backups in little room. "
            f"Or add a second --device, or keep two full copies on this one with `{halves}`",
        )
    return Outcome(job, claims, "wrote")


def add_devices(job: Job, places: Sequence[str], max_backups: int | None, options: Options) -> Outcome:
    """Claim the job's devices and these. The config changes only if every new one has been claimed."""
    before = job.config
    entries = keys_of_new_devices(before.devices, places, max_backups)
    job.config = reduce(with_device, entries, before)
    added = list(job.config.devices[len(before.devices) :])
    with _checked(job).writing(tell_of_wait):
        new, names = NewDevices(job, added), {device.name for device in added}
        try:
            claims = _claim(job, options)
            for device, keys in zip(added, entries, strict=True):
                if device.name in _without_hard_links(job):
                    keys["max_backups"] = "1"
            job.config = reduce(with_device, entries, before)
            claims = _settle_in_place(job, claims, options)
            for claim in claims:
                if claim.device in names and claim.result in ("refused", "not attached"):
                    problem = claim.problem or "another device of this job is attached there"
                    raise BackupdError(f"{claim.device} was not added: {problem}", claim.hint)
            if job.config != before:
                save(job.config)
        except BackupdError:
            new.unclaim()
            raise
    return Outcome(job, claims, "changed" if job.config != before else "")


def _checked(job: Job) -> Job:
    job.planner.describe()  # This refuses weights or settings that cannot work, before anything is claimed.
    return job


def _claim(job: Job, options: Options) -> list[Claim]:
    replacing = {job.device(name).name for name in options.replaced}
    with progress_bar() as report:
        return claim_devices(job, replacing, report, options.needs_mount)


def _without_hard_links(job: Job) -> list[str]:
    seen = {device.name: job.last_seen(device) for device in job.config.devices}
    return [
        name
        for name, last in seen.items()
        if last.presence == "present" and last.marker and not last.marker.abilities.shares_files
    ]


def _settle_in_place(job: Job, claims: list[Claim], options: Options) -> list[Claim]:
    """Offer `overwrite: in-place` where nothing else can work. It changes the job's config, not its file."""
    single, before = _without_hard_links(job), job.config
    if single and len(before.devices) == 1:
        hint = "add another with `backupd init --device PLACE --in-place`, or format it with ext4 or the like"
        return [Claim(single[0], "refused", f"it {_LONE}", hint)]
    for name in single:
        if not job.device(name).in_place and (options.in_place or (options.may_ask and _agrees(name))):
            job.config = with_in_place(job.config, name)
    if job.config != before:
        again = _claim(job, replace(options, replaced=()))
        claims = [
            replace(new, result="claimed")
            if old.device in single and old.result == "refused" != new.result
            else old
            for old, new in zip(claims, again, strict=True)
        ]
    for claim in claims:
        if claim.device in single and not job.device(claim.device).in_place:
            claim.hint += f", as `backupd init` does if you add --in-place. {_IN_PLACE}"
    return claims


def _agrees(name: str) -> bool:
    if not (sys.stdin.isatty() and sys.stderr.isatty()):
        return False
    click.echo(f"{printable(name)} cannot make hard links.\n{_IN_PLACE}.", err=True)
    return click.confirm("Use it so (overwrite: in-place)?", err=True)


def _require_source(config: Config, source: Source) -> None:
    place = source.location
    if not place.is_local or os.path.exists(place.path):
        return
    if not has_wildcard(place.path):
        raise UsageError(f"--source {place} does not exist")
    try:
        count_matches(config, source, own_places(config, ""), lambda count: None)
    except BackupdError as error:
        raise UsageError(str(error), error.hint) from None


def _create(config: Config) -> None:
    os.makedirs(os.path.dirname(config.path), mode=0o755, exist_ok=True)
    try:
        with open(os.open(config.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(config.file_content)
    except FileExistsError as error:
        hint = "leave out --source to add a device to it, or name a new file with -c"
        raise UsageError(f"{config.path} exists already", hint) from error
