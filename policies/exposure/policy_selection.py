"""Play out the learned policy beside simple ones and variants of itself, and follow the best.

Every policy falls into a cycle, and which cycle is best turns on how the interval divides the horizon.
A smooth network misses some of those, but they are quick to try.
"""

import math
from collections.abc import Iterator
from functools import cached_property

from policies.classic.round_robin import RoundRobin
from policies.exposure.greedy import Greedy
from policies.exposure.learned import Learned
from policies.exposure.rehearsal import Rehearsals
from policies.memory import NO_MEMORY, Memory
from policies.model import Decision, History
from policies.paced import PacedPolicy

_MARGIN = 1.003  # A rival must win by more than the sampling error.
# Trust and patience, the most promising first: the work may run out.
_VARIANTS = (
    (1.0, 0.15),
    (0.75, 0.0),
    (1.0, -0.4),
    (0.5, 0.0),
    (1.3, 0.0),
    (1.0, 0.4),
    (1.0, -0.15),
    (0.25, 0.0),
    (1.0, -0.8),
    (1.0, 0.8),
    (0.75, -0.4),
    (0.75, 0.4),
)


class SelectedPolicy(PacedPolicy):
    """The policy that lost least in the rehearsals, which are played when it is first needed."""

    def __init__(self, learned: Learned, k: int, memory: Memory = NO_MEMORY) -> None:
        super().__init__(learned.settings)
        self._k = k
        self._learned = learned
        self._memory = memory

    def describe(self) -> str:
        name, best = self._winner
        if best is self._learned:
            return self._learned.describe()
        return f"learned, here following {name}, which loses less at these settings"

    def choose(self, history: History, at: float) -> Decision:
        # Off the schedule, the cycle that won means nothing.
        return self._learned.choose(history, at)

    def decide(self, history: History, now: float) -> Decision:
        is_as_played = not any(slot.held for slot in history.slots)
        return (self._winner[1] if is_as_played else self._learned).decide(history, now)

    @cached_property
    def _winner(self) -> tuple[str, PacedPolicy]:
        question = repr((self.settings, self._k, self._learned.describe_networks()))
        answer = self._memory.recall(question, self._rehearse)
        winners = (rival for index, rival in enumerate(self._rivals()) if index in answer)
        return next(winners, ("learned", self._learned))

    def _rehearse(self) -> list[int]:
        """The index of the best rival, or nothing if none beats the learned policy."""
        winner: list[int] = []
        rehearsals = Rehearsals(self.settings, self._k)
        if not rehearsals.can_compare(self._learned):
            return winner
        mark_s = rehearsals.loss_s(self._learned) / _MARGIN
        if mark_s == math.inf:
            return winner
        for index, (_, rival) in enumerate(self._rivals()):
            if (loss_s := rehearsals.loss_s(rival)) < mark_s:
                winner, mark_s = [index], loss_s
        return winner

    def _rivals(self) -> Iterator[tuple[str, PacedPolicy]]:
        yield "greedy", Greedy(self.settings)
        # A ring that spans much less than the horizon has no chance.
        if self._k * self.max_interval_s >= self.settings.horizon_s / 4:
            yield "round-robin", RoundRobin(self.settings)
        for trust, patience in _VARIANTS:
            yield "a variant of itself", self._learned.variant(trust, patience)
