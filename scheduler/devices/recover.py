"""Rebuilds the state from the devices, and a device's marker from its manifests."""

from dataclasses import dataclass, replace
from functools import partial

from scheduler.devices.bookkeeping import record_damage, record_space
from scheduler.devices.reading import (
    has_lost_a_commit,
    identity_for,
    judge_identity,
    open_devices,
    record_mount,
    record_readings,
)
from scheduler.errors import BackupdError, TransferError
from scheduler.job import Job
from scheduler.journal import close_abandoned_runs
from scheduler.stores.damage import count_damaged
from scheduler.stores.interface import DeviceReading
from scheduler.system.watchdog import Report

_NO_MANIFEST_HINT = (
    "no sound manifest of this device is left: copy what you need, empty it, and run `backupd init`. "
    "Of a shared repository, remove only the snapshots that have a tag backupd-job=…"
)


@dataclass(frozen=True)
class Recovery:
    device: str
    action: str  # What was done, or why nothing could be.
    is_sound: bool


def recover(job: Job, report: Report | None = None) -> list[Recovery]:
    """The caller must be the job's writer. No backup is changed."""
    with open_devices(job, job.config.devices, report) as readings:
        job_id = job.state.job_id.get() or _the_one_job(readings)
        job.state.job_id.put(job_id)
        # Disks may share a path, so none is judged before all have been mended.
        actions = {
            reading.device: _try_to_mend(job, job_id, reading)
            for reading in readings
            if reading.presence != "absent"
        }
        results = [_record_device(job, job_id, reading, actions.get(reading.device)) for reading in readings]
    close_abandoned_runs(job)
    return results


def _record_device(job: Job, job_id: str, reading: DeviceReading, action: str | None) -> Recovery:
    if reading.presence != "absent":
        reading = reading.store.watchdog.watch(reading.store.read)
    if reading.presence == "damaged":
        reading = replace(reading, hint=_NO_MANIFEST_HINT)
    if reading.marker and reading.marker.identity.job == job_id:
        record_mount(job, reading)  # The user may have moved the device to another filesystem.
    reading = judge_identity(job, reading, job_id)
    record_readings(job, [reading])
    if reading.presence == "present":
        # This also brings its manifests into the cache.
        reading.store.watchdog.watch(partial(record_space, job, reading.store))
    return Recovery(
        reading.device.name, action or _describe(reading), reading.presence in ("present", "absent")
    )


def _the_one_job(readings: list[DeviceReading]) -> str:
    identities = [reading.marker.identity for reading in readings if reading.marker]
    for reading in readings:
        if reading.presence == "damaged":
            found = reading.store.watchdog.watch(reading.store.find_backups)
            identities += [manifest.header.identity for _, manifest in found]
    jobs = {identity.job: f"{identity.config} on {identity.host}" for identity in identities}
    if not jobs:
        raise BackupdError(
            "no device with a marker or a manifest was found", "attach the devices, and try again"
        )
    if len(jobs) > 1:
        raise BackupdError(
            f"the devices belong to different jobs: {'; '.join(jobs.values())}",
            hint="detach those of the other job, or take them out of the config",
        )
    return next(iter(jobs))


def _try_to_mend(job: Job, job_id: str, reading: DeviceReading) -> str | None:
    """A device that is read-only must not keep the state from being rebuilt."""
    try:
        return reading.store.watchdog.watch(partial(_mend, job, job_id, reading))
    except TransferError as error:
        found = "read its marker, but left it as it is" if reading.marker else "could not write its marker"
        return f"{found}: {error}"


def _mend(job: Job, job_id: str, reading: DeviceReading) -> str | None:
    """Return what was done, if anything."""
    marker, store = reading.marker, reading.store
    if reading.presence == "damaged":
        return _write_marker_again(job, job_id, reading)
    if marker is None or marker.identity.job != job_id:
        return None
    identity = identity_for(job, job_id, reading.device)
    is_renamed = marker.identity.device != identity.device
    if is_renamed and any(marker.identity.device == device.name for device in job.config.devices):
        return None  # It was swapped, or renamed to a name that was in use.
    if has_lost_a_commit(job, reading):
        return _write_marker_again(job, job_id, replace(reading, marker=job.last_seen(reading.device).marker))
    if not store.lists_what_is_there() and (action := _write_marker_again(job, job_id, reading)):
        return action
    if marker.identity == identity:
        return None
    with store.writing():
        store.relabel(identity)
    return f"renamed from {marker.identity.device!r}" if is_renamed else "adopted for this host and config"


def _write_marker_again(job: Job, job_id: str, reading: DeviceReading) -> str | None:
    """List every backup that has a manifest. Each is verified, since one may never have been committed."""
    store, others = reading.store, {device.name for device in job.config.devices} - {reading.device.name}
    with store.writing():
        backups = [
            backup
            for backup, manifest in store.find_backups()
            if manifest.header.identity.job == job_id and manifest.header.identity.device not in others
        ]
        if not backups:
            return None
        remembered = reading.marker or job.last_seen(reading.device).marker
        store.relist(identity_for(job, job_id, reading.device), backups, remembered and remembered.upgraded())
        damaged: set[bytes] = set()
        for backup, damage in store.verify(store.marker.backups):
            record_damage(job, backup, damage)
            damaged.update(damage.paths)
    return "wrote its marker again from its manifests" + (
        f"; {count_damaged(len(damaged))}" if damaged else ""
    )


def _describe(reading: DeviceReading) -> str:
    return f"{reading.problem}; {reading.hint}" if reading.problem else "read its marker"
