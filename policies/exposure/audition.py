"""For long intervals: play out the learned policy beside the simple ones, and follow the best.

With few backups to a horizon, every policy falls into a short cycle, and which cycle is best turns on
how the interval divides the horizon. A smooth network misses some of those, but they are quick to try.
"""

import math

from policies.backups import Backup
from policies.classic.round_robin import RoundRobin
from policies.exposure.greedy import Greedy
from policies.exposure.learned import Learned
from policies.exposure.score import score_schedule, standard_period_s
from policies.model import Decision, History, Slot
from policies.paced import PacedPolicy

_SAMPLES = 4000
_MOST_BACKUPS_WEIGHED = 10_000
_MARGIN = 1.003  # A rival must win by more than the sampling error.


class Auditioned(PacedPolicy):
    def __init__(self, learned: Learned, k: int) -> None:
        settings = learned.settings
        super().__init__(settings)
        self._k = k
        self._learned = learned
        policies = {"learned": learned, "greedy": Greedy(settings), "round-robin": RoundRobin(settings)}
        self._winner = "learned"
        if (learned_s := self._loss_s(learned)) < math.inf:
            losses_s = {name: self._loss_s(policies[name]) * _MARGIN for name in ("greedy", "round-robin")}
            losses_s["learned"] = learned_s
            self._winner = min(losses_s, key=losses_s.__getitem__)
        self._best = policies[self._winner]

    def describe(self) -> str:
        if self._best is self._learned:
            return self._learned.describe()
        return f"learned, here following {self._winner}, which loses less at these settings"

    def choose(self, history: History, at: float) -> Decision:
        # Off the schedule, the cycle that won means nothing.
        return self._learned.choose(history, at)

    def decide(self, history: History, now: float) -> Decision:
        is_as_played = not any(slot.held for slot in history.slots)
        return (self._best if is_as_played else self._learned).decide(history, now)

    def _loss_s(self, policy: PacedPolicy) -> float:
        """Infinite if the policy backs up so often that playing it out would hold up every command."""
        start, end = standard_period_s(self.settings)
        backups = [Backup(device * self.settings.min_interval_s, device) for device in range(self._k)]
        slots = [Slot(backup.time) for backup in backups]
        while backups[-1].time < end:
            if len(backups) * self._k > _MOST_BACKUPS_WEIGHED:
                return math.inf
            decision = policy.decide(History(tuple(slots)), backups[-1].time)
            assert decision.device is not None
            slots[decision.device] = Slot(decision.due_at)
            backups.append(Backup(decision.due_at, decision.device))
        return score_schedule(backups, self._learned.dwell, start, end, _SAMPLES).loss_s
