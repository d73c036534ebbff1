"""Questions about a history that every policy and rule asks."""

from typing import NamedTuple

from policies.model import History, Slot


class DatedBackup(NamedTuple):
    time: float
    device: int


Backup = DatedBackup  # This is the name under which it was released.


class SimulatedRun(NamedTuple):
    time: float
    device: int
    drops: tuple[float, ...]  # The times of the backups that it displaced.


def newest_first(history: History) -> list[DatedBackup]:
    """Among equal times, the later device counts as the newer, as when devices are filled."""
    times = (slot.backup_time for slot in history.slots)
    return sorted(
        (DatedBackup(time, device) for device, time in enumerate(times) if time is not None), reverse=True
    )


def is_writable(slot: Slot) -> bool:
    return slot.present and not slot.held
