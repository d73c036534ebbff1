"""Tower of Hanoi: the first device takes every 2nd backup, the second every 4th, and so on."""

from policies.backups import is_writable
from policies.model import Decision, History
from policies.paced import PacedPolicy


class Hanoi(PacedPolicy):
    def describe(self) -> str:
        return "Tower of Hanoi"

    def choose(self, history: History, at: float) -> Decision:
        # Counting backups rather than days means that a late run skips no device's turn.
        number = history.backup_count + 1
        tower = [device for device, slot in enumerate(history.slots) if not slot.held]
        level = min((number & -number).bit_length(), len(tower)) - 1
        if is_writable(history.slots[tower[level]]):
            period = 2 ** min(level + 1, len(tower) - 1)
            return Decision(tower[level], at, f"it is its turn: it takes one backup in {period}")
        lowest = next(device for device in tower if is_writable(history.slots[device]))
        return Decision(lowest, at, "of those present, its turn comes most often")
