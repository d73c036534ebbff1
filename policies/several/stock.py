"""The backups on all devices as one list, which is what a policy for several backups chooses from."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from policies.model import KeptBackup, Slot


class PlacedBackup(NamedTuple):
    time: float
    device: int
    position: int  # Its index in the device's `backups`.
    protected: bool


@dataclass(frozen=True)
class Stock:
    backups: list[PlacedBackup]  # Newest first.
    room: tuple[int, ...]  # The free places on each device. It is negative above the device's capacity.
    has_absent_device: bool
    first_time: float  # Of the job's first backup.

    def droppable(self, device: int) -> list[PlacedBackup]:
        return [backup for backup in self.backups if backup.device == device and not backup.protected]

    def can_take(self, device: int) -> bool:
        return self.room[device] > 0 or any(
            backup.device == device and not backup.protected for backup in self.backups
        )

    def last_written(self, device: int) -> float:
        """Minus infinity for a device without a backup."""
        return next((backup.time for backup in self.backups if backup.device == device), -float("inf"))

    def without(self, dropped: PlacedBackup) -> "Stock":
        """`room` stays as it is, so that a policy that is asked again names another backup to drop."""
        return replace(self, backups=[backup for backup in self.backups if backup != dropped])


def backups_of(slot: Slot) -> tuple[KeptBackup, ...]:
    """A slot with one backup may describe it by `backup_time` and `held` alone."""
    if slot.backups or slot.backup_time is None:
        return slot.backups
    return (KeptBackup(slot.backup_time, slot.held),)
