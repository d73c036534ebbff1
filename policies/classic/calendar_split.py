"""How to share k devices among the calendar's rules so that the least is lost."""

from datetime import UTC, datetime
from functools import cache
from itertools import permutations

import numpy as np

from policies.classic.calendar import RULES, periods_of
from policies.exposure.dwell import Dwell
from policies.exposure.score import YEAR_S, losses_at
from policies.model import DAY_S, Keep

_LONGEST_PAST_S = 25 * YEAR_S

Split = tuple[int, ...]


@cache
def best_split(k: int, interval_s: float, horizon_s: float, typical_dwell_s: float) -> Keep:
    """Move backups from one rule to another for as long as that lowers the loss."""
    loss_s = cache(_SettledCalendar(k, interval_s, Dwell(horizon_s, typical_dwell_s)).loss_s)
    split: Split = tuple(k // len(RULES) + (rule < k % len(RULES)) for rule in range(len(RULES)))
    while True:
        best = min([split, *_neighbours(split)], key=loss_s)
        if best == split:
            return Keep(*split)
        split = best


def _neighbours(split: Split) -> list[Split]:
    return [
        tuple(count + moved * ((rule == taker) - (rule == giver)) for rule, count in enumerate(split))
        for giver, taker in permutations(range(len(RULES)), 2)
        for moved in sorted({1, 2, 6, split[giver]})
        if 0 < moved <= split[giver]
    ]


class _SettledCalendar:
    """Years of regular backups, seen from many moments, so that a split is judged without simulating it."""

    def __init__(self, k: int, interval_s: float, dwell: Dwell) -> None:
        self._dwell = dwell
        step_s = max(interval_s, DAY_S)
        count = 2 * (k + int((min(dwell.horizon_s, _LONGEST_PAST_S) + 3 * YEAR_S) / step_s))
        times = -step_s * np.arange(count)
        # The calendar repeats every 400 years, which keeps even absurd intervals within `datetime`.
        days = [datetime.fromtimestamp(time % (146097 * DAY_S), UTC).date() for time in times.tolist()]
        periods = [periods_of(day) for day in days]
        # With few devices, rare moments without a clean backup decide: look at more of them.
        self._moments = min(500, max(100, 4000 // k))
        newest = (np.arange(self._moments) * 0.618034 % 1 * count / 2).astype(int)
        # For each rule and moment: the newest backup, then the last of each of the k periods before.
        self._candidates = []
        for rule in range(len(RULES)):
            last = [i for i in range(1, count) if periods[i][rule] != periods[i - 1][rule]] + [count - 1]
            following = np.searchsorted(last, newest, side="right")[:, None] + np.arange(k)
            earlier = np.array(last)[np.minimum(following, len(last) - 1)]
            self._candidates.append(np.column_stack([newest, earlier]) - newest[:, None])
        self._step_s, self._fresh_s = step_s, interval_s / 2

    def loss_s(self, split: Split) -> float:
        kept = np.empty((self._moments, 0), dtype=int)
        for candidates, count in zip(self._candidates, split, strict=True):
            taken = (candidates[:, :, None] == kept[:, None, :]).any(axis=2)
            first_free = np.argsort(taken, axis=1, kind="stable")[:, :count]
            kept = np.column_stack([kept, np.take_along_axis(candidates, first_free, axis=1)])
        ages_s = np.where(kept == 0, self._fresh_s, (kept + 0.5) * self._step_s)
        ages_s = np.column_stack([np.sort(ages_s), np.full(self._moments, np.inf)])
        return float(losses_at(ages_s, self._dwell)[0].mean())
