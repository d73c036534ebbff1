"""The paper's decision process, for any number of states at once.

A state is the k gaps between backups, oldest first, scaled to sum to 1; the first gap starts at
time zero. An action drops the backup of one age rank and multiplies the age of history by a step.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ranks = NDArray[np.intp]

MAX_STEP = 2.0
MIN_STEP = 1 + 1e-6  # The model's steps are above 1.
REWARD_SCALE = 5.0  # The paper's λ.


class Scheme(Protocol):
    """Any way to act in the process."""

    @property
    def description(self) -> str: ...

    def weigh(self, gaps: Floats) -> tuple[Floats, Floats]:
        """For each row of `gaps` and each of the k−1 ranks: a cost, and the step to take with it.

        The cheapest rank is the action. The others matter when its device may not be written.
        """


def act(scheme: Scheme, gaps: Floats) -> tuple[Ranks, Floats]:
    """The scheme's rank and step for each row of `gaps`."""
    costs, steps = scheme.weigh(gaps)
    ranks = costs.argmin(axis=1)
    return ranks, steps[np.arange(len(gaps)), ranks]


def even_gaps(k: int, count: int = 1) -> Floats:
    return np.full((count, k), 1 / k)


def random_gaps(k: int, count: int, rng: np.random.Generator) -> Floats:
    """States whose backups fall anywhere in history, independently and uniformly."""
    return rng.dirichlet(np.ones(k), count)


def merge(gaps: Floats, ranks: Ranks) -> Floats:
    """The k−1 gaps that are left when each row loses the backup of its rank."""
    older, newer = gaps[..., :-1], gaps[..., 1:]
    place, rank = np.arange(older.shape[-1]), ranks[..., None]
    merged: Floats = older * (place <= rank) + newer * (place >= rank)
    return merged


def advance(gaps: Floats, ranks: Ranks, steps: Floats) -> Floats:
    """The states after one action each.

    >>> advance(np.array([[0.25, 0.25, 0.5]]), np.array([0]), np.array([2.0]))
    array([[0.25, 0.25, 0.5 ]])
    """
    grown = np.concatenate([merge(gaps, ranks), steps[..., None] - 1], axis=-1)
    scaled: Floats = grown / steps[..., None]
    return scaled


def merged_gaps(gaps: Floats) -> Floats:
    """For each of the k−1 ranks, the gap that dropping its backup opens."""
    opened: Floats = gaps[..., :-1] + gaps[..., 1:]
    return opened


def balanced_steps(gaps: Floats) -> Floats:
    """For each of the k−1 ranks, the step whose new gap equals the largest gap after the merge."""
    largest: Floats = np.maximum(merged_gaps(gaps), gaps.max(axis=-1, keepdims=True))
    return np.minimum(1 + largest, MAX_STEP)


def discrepancy(gaps: Floats) -> Floats:
    """q: the largest gap, over the gap that k+1 evenly spread backups would have."""
    q: Floats = (gaps.shape[-1] + 1) * gaps.max(axis=-1)
    return q


def reward(gaps: Floats, scale: float = REWARD_SCALE) -> Floats:
    """`scale` for even gaps, falling towards −`scale` as one gap takes all of history."""
    rewards: Floats = -scale + 2 * scale / (gaps.shape[-1] - 1) * (1 / gaps.max(axis=-1) - 1)
    return rewards


def disturb(steps: Floats, error: float, rng: np.random.Generator) -> Floats:
    """Make each wait, which is the step less 1, too long or too short by up to the fraction `error`."""
    return 1 + (steps - 1) * rng.uniform(1 - error, 1 + error, steps.shape)
