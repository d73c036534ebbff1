"""The periodic schemes of Bar-On et al., "Tight Bounds on Online Checkpointing Algorithms" (2018)."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from policies.discrepancy.process import Floats, advance, balanced_steps, even_gaps, merged_gaps

# The ranks of one period, as Debus, Müller and Böttinger tabulate them.
SEQUENCES = {
    2: (0,),
    3: (0,),
    4: (0, 2),
    5: (0, 2),
    6: (0, 1, 2, 0, 2, 4),
    7: (0, 2, 3, 0, 4, 2),
    8: (0, 1, 3, 6, 4, 2, 0, 6, 4, 2, 6, 0, 3, 1, 3, 4),
    9: (0, 4, 2, 4, 0, 4, 5, 2),
    10: (0, 4, 2, 4, 0, 4, 5, 2, 0, 4, 8, 2, 4, 8),
    11: (0, 5, 2, 5, 8, 0, 5, 1, 2, 4, 5, 0, 5, 1, 9, 5, 2, 5),
}
STEPS_FILE = Path(__file__).parent / "weights" / "worst-case-steps.json"


def actions_to_forget(k: int, sequence: Sequence[int]) -> int:
    """How many actions leave none of the starting backups, wherever in the sequence they begin."""
    longest = 0
    for phase in range(len(sequence)):
        remaining, count = k, 0
        while remaining:
            remaining -= sequence[(phase + count) % len(sequence)] < remaining
            count += 1
        longest = max(longest, count)
    return longest


def orbit(k: int, sequence: Sequence[int], steps: Floats) -> Floats:
    """The state after each action of a period, once the start is forgotten."""
    ranks, period = np.array(sequence), len(sequence)
    gaps, last_phases = even_gaps(k, period), np.arange(period)
    for remaining in reversed(range(actions_to_forget(k, sequence))):
        phases = (last_phases - remaining) % period
        gaps = advance(gaps, ranks[phases], steps[phases])
    return gaps


class WorstCase:
    """Keeps no count of its place in the period, so that it needs nothing but the backups' times.

    It plays on from every place and takes the one that strays least from the orbit. That total
    falls with each action, and is zero on the orbit.
    """

    description = "worst-case scheme of Bar-On et al."

    def __init__(self, k: int) -> None:
        self._ranks = np.array(SEQUENCES[k])
        self._steps = np.array(json.loads(STEPS_FILE.read_text())[str(k)])
        self._orbit = orbit(k, SEQUENCES[k], self._steps)
        self._lookahead = actions_to_forget(k, SEQUENCES[k])

    def weigh(self, gaps: Floats) -> tuple[Floats, Floats]:
        straying = self._straying(gaps)
        # Ranks outside the sequence come last, for when every other device is held or absent.
        costs = straying.max(axis=1, keepdims=True) + 1 + merged_gaps(gaps)
        steps = balanced_steps(gaps)
        for phase, rank in enumerate(self._ranks):
            better = straying[:, phase] < costs[:, rank]
            costs[better, rank] = straying[better, phase]
            steps[better, rank] = self._steps[phase]
        return costs, steps

    def _straying(self, gaps: Floats) -> Floats:
        period = len(self._ranks)
        futures, total = gaps[:, None], np.zeros((len(gaps), period))
        for count in range(self._lookahead):
            phases = (np.arange(period) + count) % period
            steps = np.broadcast_to(self._steps[phases], total.shape)
            futures = advance(futures, self._ranks[phases], steps)
            total += np.abs(futures - self._orbit[phases]).sum(axis=-1)
        return total
