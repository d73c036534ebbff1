"""Questions about a history that every policy and rule asks."""

from typing import NamedTuple

from policies.model import History, Slot


class Backup(NamedTuple):
    time: float
    device: int


def newest_first(history: History) -> list[Backup]:
    """Among equal times, the later device counts as the newer, as when devices are filled."""
    times = (slot.backup_time for slot in history.slots)
    return sorted(
        (Backup(time, device) for device, time in enumerate(times) if time is not None), reverse=True
    )


def is_writable(slot: Slot) -> bool:
    return slot.present and not slot.held
