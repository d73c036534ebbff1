"""Every backup of a job, as `backupd list` shows them."""

from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from scheduler.config.model import Device
from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.retention.inventory import KnownBackup


def list_backups(job: Job) -> list[tuple[KnownBackup, int | None]]:
    """Oldest first, each with the bytes that it alone holds. No device is read if the state can tell."""
    backups = job.inventory().backups()
    if not backups and job.state.job_id.get() is None:
        backups = _read_from_devices(job)
    unique: dict[str, int] = {}
    for device in dict.fromkeys(backup.device for backup in backups):
        unique |= _unique_bytes(job, device, [backup for backup in backups if backup.device == device])
    return [(backup, unique.get(backup.id)) for backup in reversed(backups)]


def _read_from_devices(job: Job) -> list[KnownBackup]:
    from scheduler.restore.catalog import known_candidates  # A listing from the state starts faster without.

    found = [
        KnownBackup(one.device, one.backup, one.backup.hold, None, one.infection)
        for one in known_candidates(job)
    ]
    return [
        known if known.hold and known.hold.in_force(job.clock()) else replace(known, hold=None)
        for known in found
    ]


def _unique_bytes(job: Job, device: Device, backups: list[KnownBackup]) -> dict[str, int]:
    """It is empty if the state is out of date and the device cannot be reached."""
    use = job.state.device_use.get(device.name)
    if use and use.unique_bytes.keys() == {backup.id for backup in backups}:
        return use.unique_bytes
    if len(backups) == 1:
        return {backups[0].id: backups[0].backup.size}
    from scheduler.devices.bookkeeping import record_space
    from scheduler.restore.catalog import open_device

    with suppress(BackupdError), open_device(job, device) as opened:
        if opened.has_marker:
            return opened.store.watchdog.watch(partial(record_space, job, opened.store)).unique_bytes
    return {}
