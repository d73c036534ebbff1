"""What an argument means that may be a device's name or a backup's id."""

from scheduler.errors import UsageError
from scheduler.formats.ids import looks_like_id
from scheduler.job import Job
from scheduler.retention.inventory import Inventory, KnownBackup, KnownDevice


def find_named(job: Job, inventory: Inventory, name: str) -> tuple[KnownDevice, KnownBackup | None]:
    """A device's name means its newest backup, and gives None for a device that has none."""
    if device := job.find_device(name):
        return inventory.of(device), inventory.of(device).newest
    if backup := inventory.find(name.lower()):
        return inventory.of(backup.device), backup
    raise unknown_name(job, name)


def unknown_name(job: Job, name: str) -> UsageError:
    if looks_like_id(name.lower()):
        return UsageError(f"there is no backup or device named {name!r}", "`backupd list` shows the backups")
    names = ", ".join(device.name for device in job.config.devices)
    return UsageError(
        f"there is no device named {name!r}, and no backup with that id",
        hint=f"the devices are: {names}; `backupd list` shows the backups",
    )
