"""Finds backups and opens them for reading. It trusts the devices, and needs no state."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

from scheduler.config.model import Device
from scheduler.devices.bookkeeping import record_damage
from scheduler.devices.naming import unknown_name
from scheduler.devices.reading import judge_identity, open_devices, share_reading
from scheduler.errors import BackupdError, UsageError
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import MARKER_NAME, Backup, Damaged
from scheduler.job import Job
from scheduler.state import locks
from scheduler.stores.damage import MANIFEST_PATH, Damage
from scheduler.stores.interface import DeviceReading, Store
from scheduler.stores.manifests import ManifestCache
from scheduler.system.watchdog import Report
from scheduler.text import format_time

NOT_ATTACHED = "its disk is not attached"


@dataclass(frozen=True)
class Candidate:
    device: Device
    backup: Backup
    is_alone: bool  # Its device holds one backup, and stands for it.
    problem: str = ""  # Why it cannot be read just now.
    is_damaged: bool = False
    infection: str = ""  # Why it is marked as infected, if it is.
    doubt: str = ""  # Why its device may hold a newer one.

    @property
    def name(self) -> str:
        """What a command calls it."""
        return self.device.name if self.is_alone else self.backup.id

    @property
    def option(self) -> str:
        return f"--device {shlex.quote(self.name)}" if self.is_alone else f"--backup {self.name}"

    def __str__(self) -> str:
        place = self.device.name if self.is_alone else f"{self.backup.id} on {self.device.name}"
        return f"{place} ({format_time(self.backup.stamp.started)})"


@dataclass(frozen=True)
class OpenDevice:
    store: Store
    backups: Sequence[Backup]  # Oldest first.
    has_marker: bool  # Without one, it can be read but not changed.


@dataclass(frozen=True)
class OpenBackup:
    device: OpenDevice
    backup: Backup
    manifest: Manifest

    @property
    def store(self) -> Store:
        return self.device.store


def find_candidates(job: Job, devices: Sequence[Device]) -> tuple[list[Candidate], list[DeviceReading]]:
    """The backups, newest first, absent ones included; and the devices of which nothing is known."""
    candidates: list[Candidate] = []
    unknown = []
    with open_devices(job, devices) as readings:
        for reading in map(partial(_judged, job), readings):
            if _is_legible(reading) and (backups := _backups_at(job, reading)):
                found = _as_candidates(job, reading.device, backups)
                candidates += (replace(candidate, doubt=reading.doubt) for candidate in found)
            elif reading.presence != "present" and (remembered := job.last_seen(reading.device).backups):
                problem = NOT_ATTACHED if reading.is_vacant else reading.problem
                candidates += _as_candidates(job, reading.device, remembered, problem)
            elif reading.presence != "present":
                unknown.append(reading)
        if job.is_without_config and len(job.config.devices) > 1:
            _require_one_job(job, readings, unknown)
    return _newest_first(candidates), unknown


def _require_one_job(job: Job, readings: Sequence[DeviceReading], unknown: Sequence[DeviceReading]) -> None:
    """A mistyped --from must not go unnoticed beside a good one, nor a disk of another job."""
    if unknown:
        raise no_backup_error(job, unknown)
    jobs = {reading.marker.identity.job: reading.device.name for reading in readings if reading.marker}
    if len(jobs) > 1:
        raise UsageError(f"{' and '.join(jobs.values())} belong to different jobs", "read one job at a time")


def known_candidates(job: Job) -> list[Candidate]:
    """Newest first, from the state if it knows any. Raises if there is none."""
    if known := _remembered_candidates(job):
        return known
    candidates, unknown = find_candidates(job, job.config.devices)
    if not candidates:
        raise no_backup_error(job, unknown)
    return candidates


def find_candidate(job: Job, name: str | None) -> Candidate:
    """The backup with this id, a device's newest, or else the newest of all. The state is asked first.

    One that is marked as infected is found only by its own name.
    """
    if name is None:
        return unmarked(known_candidates(job))[0]
    if found := pick_named(job, _remembered_candidates(job), name):
        return found
    device = job.find_device(name)
    candidates, unknown = find_candidates(job, [device] if device else job.config.devices)
    if found := pick_named(job, candidates, name):
        return found
    raise not_found_error(job, name, unknown)


def pick_named(job: Job, candidates: Sequence[Candidate], name: str) -> Candidate | None:
    """The candidates must come newest first."""
    if device := job.find_device(name):
        own = [candidate for candidate in candidates if candidate.device == device]
        return next(iter(unmarked(own) if own and not own[0].is_alone else own), None)
    return next((candidate for candidate in candidates if candidate.backup.id == name.lower()), None)


def unmarked(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Those that may be chosen by default. Raises if all are marked as infected."""
    if clean := [candidate for candidate in candidates if not candidate.infection]:
        return clean
    raise BackupdError(
        "every backup that fits is marked as infected",
        f"to take the newest all the same, name it, as with `--backup {candidates[0].backup.id}`",
    )


def not_found_error(job: Job, name: str, unknown: Sequence[DeviceReading]) -> BackupdError:
    if (device := job.find_device(name)) is None:
        return unknown_name(job, name)
    problems = [reading for reading in unknown if reading.device == device]
    return no_backup_error(job, problems) if problems else BackupdError(f"{device.name} holds no backup")


def no_backup_error(job: Job, unknown: Sequence[DeviceReading]) -> BackupdError:
    if unknown and job.is_without_config and (unknown[0].is_vacant or unknown[0].presence == "unclaimed"):
        place = unknown[0].device.location
        return BackupdError(f"there is no backup at {place}", f"give the directory that holds {MARKER_NAME}")
    return unknown[0].refusal() if unknown else BackupdError("there is no backup yet", "run `backupd backup`")


@contextmanager
def open_device(job: Job, device: Device, report: Report | None = None) -> Iterator[OpenDevice]:
    """Raises unless the device can be read and holds a backup."""
    with open_devices(job, [device], report) as (found,):
        if not _is_legible(reading := _judged(job, found)):
            raise no_backup_error(job, [reading])
        if not (backups := _backups_at(job, reading)):
            raise reading.refusal() if reading.problem else BackupdError(f"{device.name} holds no backup")
        yield OpenDevice(reading.store, backups, reading.marker is not None)


@contextmanager
def open_backup(
    job: Job, device: Device, report: Report | None = None, backup_id: str | None = None
) -> Iterator[OpenBackup]:
    """By default the device's newest. Inside the block, no writer that can be told will drop it."""
    with open_device(job, device, report) as opened, ExitStack() as held:
        store, backup = opened.store, pick_backup(opened, backup_id)
        store.watchdog.step(f"reading the manifest on {device.name}")
        held.enter_context(locks.reading(job.config.state_dir, backup.id))
        store.watchdog.watch(partial(held.enter_context, store.reading(backup)))
        if (manifest := store.watchdog.watch(partial(store.manifest, backup))) is None:
            record_damage(job, backup, Damage(1, [(MANIFEST_PATH, "damaged or missing")]))
            raise Damaged(
                f"the manifest on {device.name} is damaged, so the files of {backup.id} cannot be checked",
                hint=f"use another backup, or copy them unchecked from {store.manual_location(backup)}",
            )
        yield OpenBackup(opened, backup, manifest)


def pick_backup(opened: OpenDevice, backup_id: str | None) -> Backup:
    for backup in reversed(opened.backups):
        if backup_id in (None, backup.id):
            return backup
    raise BackupdError(f"{opened.store.device.name} no longer holds {backup_id}", "see `backupd list`")


def manifest_of(job: Job, candidate: Candidate) -> Manifest:
    """From the cache if possible, so that the device need not be attached."""
    if manifest := ManifestCache(job.config.state_dir).find(candidate.backup.manifest_sha256):
        return manifest
    with open_backup(job, candidate.device, backup_id=candidate.backup.id) as opened:
        return opened.manifest


def _remembered_candidates(job: Job) -> list[Candidate]:
    found = (_as_candidates(job, device, job.last_seen(device).backups) for device in job.config.devices)
    return _newest_first([candidate for candidates in found for candidate in candidates])


def _as_candidates(job: Job, device: Device, backups: Sequence[Backup], problem: str = "") -> list[Candidate]:
    damaged = {known.id for known in job.inventory().of(device).backups if known.damage}
    is_alone = len(backups) == 1 and (device.max_backups or 1) == 1
    pending = job.pending_holds(device)
    return [
        Candidate(device, backup, is_alone, problem, backup.id in damaged, job.infection_of(backup, pending))
        for backup in backups
    ]


def _newest_first(candidates: list[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.backup.stamp.serial)


def _judged(job: Job, reading: DeviceReading) -> DeviceReading:
    """Without a state any job's device may be read, under any name but that of a disk that takes turns."""
    if job_id := job.state.job_id.get():
        share_reading(job, judged := judge_identity(job, reading, job_id))
        return judged
    judged = judge_identity(job, reading, reading.marker.identity.job if reading.marker else None)
    return judged if judged.presence == "absent" else reading


def _is_legible(reading: DeviceReading) -> bool:
    return reading.presence in ("present", "damaged")


def _backups_at(job: Job, reading: DeviceReading) -> Sequence[Backup]:
    if reading.marker:
        return reading.marker.backups
    job_id, found = job.state.job_id.get(), reading.store.watchdog.watch(reading.store.find_backups)
    return [backup for backup, manifest in found if job_id in (None, manifest.header.identity.job)]
