"""A run of actions as the times at which backups are made and overwritten."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from policies.discrepancy.process import discrepancy


@dataclass(frozen=True)
class Timeline:
    """Times count from time zero, and history is one unit old at the start."""

    backup_times: list[float]  # The k starting backups come first.
    overwritten_at: dict[float, float]  # The keys are the times of the backups that are gone.
    action_times: list[float]
    q: list[float]  # This has one figure for each action, taken after it.


def timeline_of(k: int, ranks: Sequence[int], steps: Sequence[float]) -> Timeline:
    """Play the actions from k evenly spread backups.

    >>> timeline_of(2, ranks=[0, 0], steps=[2.0, 1.5]).overwritten_at
    {0.5: 2.0, 1.0: 3.0}
    """
    starting_times = [(rank + 1) / k for rank in range(k)]
    kept = list(starting_times)
    overwritten_at: dict[float, float] = {}
    action_times: list[float] = []
    q: list[float] = []
    for rank, step in zip(ranks, steps, strict=True):
        now = kept[-1] * step
        overwritten_at[kept.pop(rank)] = now
        kept.append(now)
        action_times.append(now)
        q.append(float(discrepancy(np.diff(kept, prepend=0) / now)))
    return Timeline(starting_times + action_times, overwritten_at, action_times, q)
