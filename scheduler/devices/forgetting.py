"""Drops backups by hand."""

from collections.abc import Sequence
from functools import partial

from scheduler.devices.bookkeeping import change_device, clear_records_of_dropped_backups, record_space
from scheduler.devices.naming import find_named
from scheduler.devices.reading import is_being_read, read_devices, require_initialised
from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.retention.inventory import KnownBackup
from scheduler.retention.rules import Purpose, objection_to_dropping
from scheduler.stores.interface import DeviceReading, Store
from scheduler.system.watchdog import Report


def find_forgettable(job: Job, names: Sequence[str]) -> list[KnownBackup]:
    """The backups that these names mean, oldest first. Raises unless every one may be dropped now."""
    with read_devices(job) as readings:
        require_initialised(job, readings.values())
        inventory, found = job.inventory(), {}
        for name in names:
            device, backup = find_named(job, inventory, name)
            if backup is None:
                raise BackupdError(f"{device.name} holds no backup")
            found[backup.id] = backup
        _require_droppable(job, readings, list(found))
    return sorted(found.values(), key=lambda known: known.backup.stamp.serial)


def forget(job: Job, backups: Sequence[KnownBackup], report: Report | None = None) -> None:
    """The caller must be the job's writer. Nothing is dropped unless all of them may be."""
    devices = list(dict.fromkeys(backup.device for backup in backups))
    with read_devices(job, devices, report) as readings:
        # The user may have taken long to confirm, so all is checked again.
        current = _require_droppable(job, readings, [backup.id for backup in backups])
        for name, reading in readings.items():
            own = [backup for backup in current if backup.device.name == name]
            change_device(reading.store, partial(_drop, job, reading.store, own))
    for device in job.config.devices:
        job.state.room_logs.delete(device.name)  # A shorter history is now what the user wants.
    clear_records_of_dropped_backups(job)


def _drop(job: Job, store: Store, backups: list[KnownBackup]) -> None:
    store.watchdog.step(f"dropping backups on {store.device.name}")
    store.drop([known.backup for known in backups])
    record_space(job, store)


def _require_droppable(job: Job, readings: dict[str, DeviceReading], ids: list[str]) -> list[KnownBackup]:
    inventory, backups = job.inventory(), []
    for backup_id in ids:
        if (backup := inventory.find(backup_id)) is None:
            raise BackupdError(f"the backup {backup_id} has been dropped meanwhile. Nothing was changed")
        if (reading := readings[backup.device.name]).presence != "present":
            raise BackupdError(f"cannot reach {backup_id} on {reading.refusal()}", reading.hint)
        is_read = reading.store.watchdog.watch(partial(is_being_read, job, reading.store, backup))
        if objection := objection_to_dropping(inventory, backup, Purpose.FORGET, is_read):
            raise BackupdError(f"{backup_id} {objection.reason}. Nothing was changed", objection.hint)
        backups.append(backup)
    return backups
