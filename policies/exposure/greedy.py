"""Overwrite the backup whose loss costs least right now."""

from collections.abc import Sequence

from policies.backups import DatedBackup, is_writable, newest_first
from policies.exposure.dwell import Dwell
from policies.model import Decision, History, Settings
from policies.paced import PacedPolicy
from policies.wording import span


class Greedy(PacedPolicy):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.dwell = Dwell(settings.horizon_s, settings.typical_dwell_s)

    def describe(self) -> str:
        return "greedy"

    def choose(self, history: History, at: float) -> Decision:
        backups = newest_first(history)
        # Judge by the middle of the coming interval: that is when the backups will be needed.
        ahead_s = self.max_interval_s / 2
        costs_s = self.dwell.drop_costs_s([at + ahead_s - backup.time for backup in backups], ahead_s)
        rank = cheapest_writable(history, backups, costs_s)
        return Decision(backups[rank].device, at, self.explain(backups, rank, at))

    def explain(self, backups: Sequence[DatedBackup], rank: int, at: float) -> str:
        if rank == 0:
            return "refreshes the newest backup: older ones matter more"
        subject = f"its backup, {span(at - backups[rank].time)} old,"
        if at - backups[rank - 1].time >= self.dwell.horizon_s:
            return f"{subject} is no longer needed"
        return f"{subject} is the least useful"


def cheapest_writable(history: History, backups: Sequence[DatedBackup], costs: Sequence[float]) -> int:
    """The age rank with the lowest cost. A tie goes to the older backup."""
    ranks = [rank for rank, backup in enumerate(backups) if is_writable(history.slots[backup.device])]
    return min(reversed(ranks), key=costs.__getitem__)
