"""Rehearse the joint network and variants of it against greedy, and follow the best.

With few backups, each variant falls into a cycle of drops, and the cycles differ by more than the network
gains on average. No smooth network can tell which is the lucky one, but they are quick to try.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from policies.exposure.networks import Floats
from policies.exposure.score import standard_period_s
from policies.memory import Memory
from policies.model import DAY_S, Settings
from policies.several.corrected_costs import AS_TRAINED, GREEDY, CorrectedCosts, Variant
from policies.several.rehearsal import Opening, Rehearsal, play_opening

_MOST_BACKUPS = 48  # With more, the cycles differ too little to matter.
_MOST_STEPS = 2600  # Work is counted rather than timed, so that every machine comes to the same result.
_FEWEST_HORIZONS = 3
_MARGIN = 0.998  # A variant must win by more than the sampling error.
_USUAL_SWAP_DAYS = (1, 7, 14, 30)  # A variant has to do well at all of these.
# Nearly every variant loses at some rhythm, so the winner is tried at all of these, to know which.
_SWAP_DAYS = (*range(1, 32), 60, 90)
_TOLERANCE = 1.005
_MOST_ROUNDS = 4
_VARIANTS = (
    GREEDY,
    AS_TRAINED,
    Variant(0.25, -0.3),
    Variant(0.25, 0.0),
    Variant(0.25, 0.3),
    Variant(0.5, -0.6),
    Variant(0.5, -0.1),
    Variant(0.5, 0.1),
    Variant(1.0, -0.3),
    Variant(1.0, 0.1),
    Variant(1.0, 0.3),
    Variant(1.5, -0.1),
)


def is_worth_rehearsing(settings: Settings, capacities: Sequence[int], step_s: float) -> bool:
    return sum(capacities) <= _MOST_BACKUPS and _MOST_STEPS * step_s >= _FEWEST_HORIZONS * settings.horizon_s


class Selection(NamedTuple):
    variant: Variant
    losing_swaps_s: list[float]  # With disks that are swapped at these rhythms, greedy does better.


class Selector:
    """Greedy plays the opening of each rehearsal, and goes on at its own step."""

    def __init__(
        self,
        settings: Settings,
        capacities: Sequence[int],
        costs: CorrectedCosts,
        step_s: float,
        greedy_step_s: float,
    ) -> None:
        self._settings = settings
        self._capacities = tuple(capacities)
        self._costs = costs
        self._step_s = step_s
        self._greedy_step_s = greedy_step_s
        self._has_one_step = step_s == greedy_step_s
        start, end = standard_period_s(settings)
        shortening = min(1.0, _MOST_STEPS * step_s / end)
        self._period_s = start * shortening, end * shortening

    def select(self, is_apart: bool, memory: Memory) -> Selection | None:
        """None if no variant gains. `is_apart` says that disks take turns."""
        question = repr((self._settings, self._capacities, self._costs.describe_network(), is_apart))
        answer = memory.recall(question, lambda: self._rehearse(is_apart))
        if not answer or not 0 <= answer[0] < len(_VARIANTS):
            return None
        return Selection(_VARIANTS[answer[0]], [days * DAY_S for days in answer[1:]])

    def _rehearse(self, is_apart: bool) -> list[int]:
        """The index of the best variant, and then the days between swaps at which it must not be used."""
        usual_s = sorted({max(self._greedy_step_s, days * DAY_S) for days in _USUAL_SWAP_DAYS})
        openings = self._openings(usual_s if is_apart else [None])
        if not openings:
            return []
        losses_s = self._rehearsal(self._step_s).losses_s(openings, _VARIANTS)
        ratios = losses_s / (losses_s[:, :1] if self._has_one_step else self._greedy_losses_s(openings))
        means = np.where(ratios.max(axis=0) <= 1, ratios.mean(axis=0), np.inf)
        if means.min() >= _MARGIN:
            return []
        best = int(means.argmin())
        losing_s = self._losing_swaps_s(_VARIANTS[best]) if is_apart else []
        return [] if losing_s is None else [best, *(round(swap_s / DAY_S) for swap_s in losing_s)]

    def _losing_swaps_s(self, variant: Variant) -> list[float] | None:
        """The rhythms at which to stay greedy, so that the policy loses at none. None if it finds no end.

        One rhythm can pass for another now and then, so each that is added changes the outcome of the rest.
        """
        openings = self._openings(
            [days * DAY_S for days in _SWAP_DAYS if days * DAY_S >= self._greedy_step_s]
        )
        if not openings:
            return []
        greedy_s = self._greedy_losses_s(openings)
        is_losing = np.zeros(len(openings), dtype=bool)
        for _ in range(_MOST_ROUNDS):
            losing_s = [opening.swap_every_s or 0.0 for opening in compress(openings, is_losing)]
            others = list(compress(openings, ~is_losing))
            if not others:
                break
            losses_s = self._rehearsal(self._step_s, losing_s).losses_s(others, [variant])
            loses_too = (losses_s > _TOLERANCE * greedy_s[~is_losing]).ravel()
            if not loses_too.any():
                return losing_s
            is_losing[~is_losing] = loses_too
        return None

    def _openings(self, swaps_s: Sequence[float | None]) -> list[Opening]:
        played = (
            play_opening(self._settings, self._capacities, self._greedy_step_s, swap_s, self._period_s[0])
            for swap_s in swaps_s
        )
        return [opening for opening in played if opening]

    def _greedy_losses_s(self, openings: Sequence[Opening]) -> Floats:
        return self._rehearsal(self._greedy_step_s).losses_s(openings, [GREEDY])

    def _rehearsal(self, step_s: float, losing_swaps_s: Sequence[float] = ()) -> Rehearsal:
        return Rehearsal(self._costs, len(self._capacities), step_s, self._period_s, losing_swaps_s)
