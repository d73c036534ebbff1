"""All that a job knows of its devices and their backups at one moment, as a value."""

from collections.abc import Iterator

from msgspec import Struct

from scheduler.config.model import Device
from scheduler.formats.marker import Backup, Hold, Stamp
from scheduler.state.records import LastSeen, Verification


def capacity_of(device: Device, last_seen: LastSeen) -> int:
    """Without hard links each backup would be a whole copy, so such a device holds one."""
    marker = last_seen.marker
    return (device.max_backups or 1) if marker is None or marker.abilities.shares_files else 1


class KnownBackup(Struct, frozen=True):
    device: Device
    backup: Backup
    hold: Hold | None  # Only one that is in force.
    damage: Verification | None  # Only one that found something.
    infection: str = ""  # Why it is marked as infected, if it is.

    @property
    def id(self) -> str:
        return self.backup.id

    @property
    def time(self) -> float:
        return self.backup.stamp.started

    @property
    def is_destroyed(self) -> bool:
        """A run that finds nothing at all left of it records damage that names no path."""
        return self.damage is not None and not self.damage.damaged


class KnownDevice(Struct, frozen=True):
    device: Device
    last_seen: LastSeen
    backups: tuple[KnownBackup, ...]  # Oldest first, by serial and not by the clock.
    hold: Hold | None  # A device without a backup can be held as a whole.
    is_resting: bool  # It keeps failing, and counts as absent for a while so that the others go on.

    @property
    def name(self) -> str:
        return self.device.name

    @property
    def capacity(self) -> int:
        return capacity_of(self.device, self.last_seen)

    @property
    def writes_in_place(self) -> bool:
        """Whether it must give up its backup before it can take another."""
        return self.device.in_place and self.capacity == 1 and len(self.backups) <= 1

    @property
    def newest(self) -> KnownBackup | None:
        return self.backups[-1] if self.backups else None


class Inventory(Struct, frozen=True):
    devices: tuple[KnownDevice, ...]
    last_stamp: Stamp | None

    def of(self, device: Device) -> KnownDevice:
        return next(known for known in self.devices if known.name == device.name)

    def backups(self) -> list[KnownBackup]:
        """Newest first. The order does not depend on the clock."""
        return sorted(self._all_backups(), key=lambda known: -known.backup.stamp.serial)

    def find(self, backup_id: str) -> KnownBackup | None:
        return next((known for known in self._all_backups() if known.id == backup_id), None)

    @property
    def counts_device_loss(self) -> bool:
        return len(self.devices) > 1 and any(known.capacity > 1 for known in self.devices)

    def _all_backups(self) -> Iterator[KnownBackup]:
        return (backup for known in self.devices for backup in known.backups)
