"""Finds backups and opens them for reading. It trusts the devices, and needs no state."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from scheduler.config.model import Device
from scheduler.devices.manifests import ManifestCache
from scheduler.devices.survey import Look, judge_identity, looking
from scheduler.devices.transports.base import Transport
from scheduler.errors import BackupdError
from scheduler.formats.layout import files_of
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import MARKER_NAME, TREE_NAMES, Backup, Damaged
from scheduler.job import Job
from scheduler.state import locks
from scheduler.system.pulse import Pulse, Report
from scheduler.text import format_time


@dataclass(frozen=True)
class Candidate:
    device: Device
    backup: Backup
    problem: str = ""  # Why it cannot be read just now.
    is_damaged: bool = False

    def __str__(self) -> str:
        return f"{self.device.name} ({format_time(self.backup.stamp.started)})"


@dataclass(frozen=True)
class OpenBackup:
    transport: Transport
    backup: Backup
    manifest: Manifest

    @property
    def tree(self) -> str:
        return files_of(self.backup.tree)


def find_candidates(job: Job, devices: Sequence[Device]) -> tuple[list[Candidate], list[Look]]:
    """The backups, newest first, absent ones included; and the devices of which nothing is known."""
    candidates, unknown = [], []
    with looking(job, devices) as looks:
        for look in looks:
            verification = job.verification_of(look.device)
            backup = (
                look.transport.pulse.watch(partial(_backup_at, job, look)) if _is_legible(job, look) else None
            )
            if backup:
                is_damaged = bool(verification and verification.problem_count)
                candidates.append(Candidate(look.device, backup, is_damaged=is_damaged))
            elif look.presence != "present" and (remembered := job.sighting(look.device).backup):
                candidates.append(Candidate(look.device, remembered, look.problem))
            elif look.presence != "present":
                unknown.append(look)
    return sorted(candidates, key=lambda it: -it.backup.stamp.serial), unknown


@contextmanager
def open_backup(job: Job, device: Device, report: Report | None = None) -> Iterator[OpenBackup]:
    with locks.reading(job.config.state_dir, device.name), looking(job, [device]) as (look,):
        if not _is_legible(job, look):
            raise no_backup_error(job, [look])
        transport = look.transport
        transport.rsync.pulse = pulse = Pulse(job.config.stall_timeout_s, report)
        pulse.step(f"reading the manifest of {device.name}")
        backup = pulse.watch(partial(_backup_at, job, look))
        if backup is None:
            raise look.refusal() if look.problem else BackupdError(f"{device.name} holds no backup")
        manifest = pulse.watch(partial(ManifestCache(job.config.state_dir).find, backup, transport))
        if manifest is None:
            files = transport.rsync.url(files_of(backup.tree))
            raise Damaged(
                f"the manifest on {device.name} is damaged, so its files cannot be checked",
                hint=f"use another device, or copy them unchecked from {files}",
            )
        yield OpenBackup(transport, backup, manifest)


def manifest_of_device(job: Job, device: Device) -> Manifest:
    """From the cache if possible, so that the device need not be attached."""
    backup = job.sighting(device).backup
    if backup and (manifest := ManifestCache(job.config.state_dir).find(backup)):
        return manifest
    with open_backup(job, device) as opened:
        return opened.manifest


def devices_with_backups(job: Job) -> list[Device]:
    """Newest first, from the state if it knows any."""
    known = [device for device, _ in job.backups()]
    if not known:
        candidates, unknown = find_candidates(job, job.config.devices)
        if not (known := [it.device for it in candidates]):
            raise no_backup_error(job, unknown)
    return known


def no_backup_error(job: Job, unknown: Sequence[Look]) -> BackupdError:
    if unknown and not job.config.path and (unknown[0].is_vacant or unknown[0].presence == "unclaimed"):
        place = unknown[0].device.location
        return BackupdError(f"there is no backup at {place}", f"give the directory that holds {MARKER_NAME}")
    return unknown[0].refusal() if unknown else BackupdError("there is no backup yet", "run `backupd backup`")


def backups_by_manifest(job: Job, transport: Transport) -> list[tuple[Backup, Manifest]]:
    """What a device holds according to its trees, for when its marker cannot say. Newest first."""
    cache, found = ManifestCache(job.config.state_dir), []
    for tree in TREE_NAMES:
        if fetched := cache.fetch(transport, tree):
            header = fetched[1].header
            found.append((Backup(tree, fetched[0], header.stamp, header.entries, header.size), fetched[1]))
    return sorted(found, key=lambda pair: -pair[0].stamp.serial)


def _is_legible(job: Job, look: Look) -> bool:
    if (job_id := job.state.job_id.get()) is not None:
        judge_identity(look, job_id)
    return look.presence in ("present", "damaged")


def _backup_at(job: Job, look: Look) -> Backup | None:
    if look.marker:
        return look.marker.backup
    job_id = job.state.job_id.get()
    found = backups_by_manifest(job, look.transport)
    return next((it for it, manifest in found if job_id in (None, manifest.header.identity.job)), None)
