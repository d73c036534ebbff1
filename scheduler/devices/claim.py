"""Takes empty directories into use as devices."""

import glob
import os
import uuid
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from scheduler.config.model import Location
from scheduler.devices.bookkeeping import change_device
from scheduler.devices.reading import identity_for, read_devices, record_mount
from scheduler.errors import BackupdError
from scheduler.formats.limits import describe_limits
from scheduler.job import Job
from scheduler.stores.interface import DeviceReading
from scheduler.system.mount_points import awaited_mount_point
from scheduler.system.watchdog import Report


@dataclass
class Claim:
    device: str
    result: Literal["claimed", "already claimed", "not attached", "refused"]
    problem: str = ""
    hint: str = ""
    warnings: list[str] = field(default_factory=list)


def claim_devices(
    job: Job, replacing: Collection[str] = (), report: Report | None = None, needs_mount: bool = True
) -> list[Claim]:
    """The caller must be the job's writer. `replacing` names devices whose disk is gone for good.

    With `needs_mount`, a directory that looks like a mount point without its disk is refused.
    """
    with read_devices(job, report=report) as readings:
        if job.state.job_id.get() is None:
            # A new identity would turn the devices of the job that lost its state into strangers.
            for reading in readings.values():
                if reading.presence in ("foreign", "damaged"):
                    hint = f"{reading.hint}; to start afresh, empty that directory, or name another"
                    raise BackupdError(str(reading.refusal()), hint)
        claims: list[Claim] = []
        filled: dict[Location, str] = {}  # Disks may take turns at one place, and are claimed one by one.
        for name, reading in readings.items():
            place = reading.device.location
            if other := filled.get(place) or _occupant(reading, readings.values()):
                hint = f"attach its disk in place of {other}"
                is_new = job.last_seen(reading.device).marker is None
                claims.append(
                    Claim(name, "not attached", hint=hint + ", and run `backupd init` again" * is_new)
                )
                continue
            claims.append(_claim(job, reading, name in replacing, needs_mount))
            if reading.marker is None and job.last_seen(reading.device).presence == "present":
                filled[place] = name
        return claims


def _occupant(reading: DeviceReading, readings: Iterable[DeviceReading]) -> str | None:
    """The other device of this job that is attached at the same place, if there is one."""
    present = (other.device for other in readings if other is not reading and other.presence == "present")
    return next((device.name for device in present if device.location == reading.device.location), None)


def _claim(job: Job, reading: DeviceReading, is_replaced: bool, needs_mount: bool) -> Claim:
    name, store = reading.device.name, reading.store
    is_known = job.last_seen(reading.device).marker is not None
    if (reading.presence == "absent" or reading.is_vacant) and is_known and not is_replaced:
        # Its empty mount point looks just like a new directory.
        hint = f"attach it; if its disk is gone for good, run `backupd init --replace {name}`"
        return Claim(name, "not attached", reading.problem, hint)
    if reading.presence != "present" and not reading.is_vacant:
        return Claim(name, "refused", reading.problem, reading.hint)
    if reading.marker is None and needs_mount and (problem := _missing_mount(reading)):
        hint = "mount its disk first. If backups are meant to go onto the disk under it, add --no-mount"
        return Claim(name, "refused", problem, hint)
    try:
        if reading.marker is None:
            if (job_id := job.state.job_id.get()) is None:
                job.state.job_id.put(job_id := str(uuid.uuid4()))
            store.watchdog.watch(partial(store.claim, identity_for(job, job_id, reading.device)))
            record_mount(job, store.watchdog.watch(store.read))
        change_device(store, partial(store.try_out, again=True))
    except BackupdError as error:
        return Claim(name, "refused", str(error), error.hint)
    warnings = [*describe_limits(store.marker.abilities.keeps), *store.watchdog.watch(store.caveats)]
    return Claim(name, "already claimed" if reading.marker else "claimed", warnings=warnings)


def _missing_mount(reading: DeviceReading) -> str | None:
    if reading.is_unmounted:
        return reading.problem
    awaited = reading.mount_point and awaited_mount_point(reading.device.location.path)
    return f"no disk is mounted at or for {awaited}" if awaited else None


def shared_filesystems(job: Job) -> list[str]:
    """Warn of local devices that one disk failure would take together with a source, or with the system."""
    local = [source.location.path for source in job.config.sources if source.location.is_local]
    found = (path if os.path.exists(path) else next(glob.iglob(path), None) for path in local)
    sources = {os.stat(path).st_dev for path in found if path and os.path.exists(path)}
    filesystems = {
        device.name: os.stat(device.location.path).st_dev
        for device in job.config.devices
        if device.location.is_local and job.last_seen(device).presence == "present"
    }
    shared = {"a source": sources, "the system": {os.stat("/").st_dev} - sources}
    return [
        f"on the same filesystem as {what}: {', '.join(names)}. Is a disk not mounted?"
        for what, numbers in shared.items()
        if (names := [name for name, number in filesystems.items() if number in numbers])
    ]
