"""Holds live on the device. One that cannot be written there yet waits in the state, and is in force."""

from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from scheduler.devices.bookkeeping import change_device
from scheduler.devices.naming import find_named
from scheduler.devices.reading import read_devices
from scheduler.errors import BackupdError
from scheduler.formats.marker import Hold
from scheduler.job import Job
from scheduler.retention.inventory import KnownBackup, KnownDevice
from scheduler.retention.rules import name_of
from scheduler.state.records import RELEASE
from scheduler.stores.interface import DeviceReading
from scheduler.text import format_time


@dataclass(frozen=True)
class HoldChange:
    device: KnownDevice  # Both are as they were before the change.
    backup: KnownBackup | None  # None: the device is empty, and is held as a whole.
    is_on_the_device: bool
    obstacle: str  # Why it is not.

    @property
    def subject(self) -> str:
        if self.backup is None or name_of(self.device, self.backup) == self.device.name:
            return self.device.name
        return f"{self.backup.id} on {self.device.name} ({format_time(self.backup.time)})"


def set_hold(job: Job, name: str, hold: Hold | None) -> HoldChange:
    """Hold or release the backup with this id, or a device's newest. This never waits for a backup."""
    if job.state.job_id.get() is None:
        raise BackupdError("nothing is known of this job", "run `backupd init`, or `backupd recover`")
    with ExitStack() as stack:
        readings: dict[str, DeviceReading] = {}
        known = job.inventory().find(name.lower())
        expected = job.find_device(name) or (known.device if known else None)
        with suppress(BackupdError):
            stack.enter_context(job.writing())
            readings = stack.enter_context(read_devices(job, [expected] if expected else None))
        device, backup = find_named(job, job.inventory(), name)
        if backup:
            job.state.backup_holds.put(replace(hold or RELEASE, infection=backup.infection), backup.id)
        else:
            job.state.device_holds.put(hold or RELEASE, device.name)
        obstacle = deliver_holds(job, readings.values()).get(device.name, "the device is busy or absent")
        return HoldChange(device, backup, not job.pending_holds(device.device), obstacle)


def deliver_holds(job: Job, readings: Iterable[DeviceReading]) -> dict[str, str]:
    """Write the waiting holds, and return by device why that failed. The caller must be the job's writer."""
    failures = {}
    for reading in readings:
        if reading.presence != "present" or not (pending := job.pending_holds(reading.device)):
            continue
        holds = {key: None if hold == RELEASE else hold for key, hold in pending.items()}
        try:
            change_device(reading.store, partial(reading.store.hold, holds))
            job.state.device_holds.delete(reading.device.name)
            for backup_id, hold in pending.items():
                if backup_id and job.state.backup_holds.get(backup_id) == hold:
                    job.state.backup_holds.delete(backup_id)
        except BackupdError as error:  # They stay in force, and wait for the next chance.
            failures[reading.device.name] = str(error)
    return failures
