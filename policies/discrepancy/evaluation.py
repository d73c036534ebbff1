"""The paper's evaluation, and a measure of recovery from disturbance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from policies.discrepancy.process import Floats, Ranks, Scheme, act, advance, discrepancy, even_gaps, reward

ACTION_COUNT = 250
SETTLING_ACTIONS = 50
MIN_PACE = 1.30  # A slower policy can lower its mean q by standing still.
RECOVERY_ACTIONS_PER_DEVICE = 5
RECOVERED_ACTIONS = 200


@dataclass(frozen=True)
class Rollout:
    """Indexed by action, then by starting state. `gaps` are the states after each action."""

    ranks: Ranks
    steps: Floats
    gaps: Floats


@dataclass(frozen=True)
class Evaluation:
    k: int
    mean_reward: float
    mean_q: float
    max_q: float
    mean_step: float
    pace: float
    cycle: tuple[int, ...] | None  # The ranks that repeat in the end, if any do.
    ranks: tuple[int, ...]
    steps: tuple[float, ...]


def roll_out(
    scheme: Scheme, gaps: Floats, action_count: int, alter_steps: Callable[[Floats], Floats] | None = None
) -> Rollout:
    """Follow the scheme from each row of `gaps`, taking `alter_steps` of its steps if given."""
    trace = []
    for _ in range(action_count):
        ranks, steps = act(scheme, gaps)
        if alter_steps:
            steps = alter_steps(steps)
        gaps = advance(gaps, ranks, steps)
        trace.append((ranks, steps, gaps))
    return Rollout(*map(np.stack, zip(*trace, strict=True)))


def evaluate(scheme: Scheme, k: int) -> Evaluation:
    """Take 250 actions from even gaps. Max q leaves out the first 50."""
    rollout = roll_out(scheme, even_gaps(k), ACTION_COUNT)
    q, ranks = discrepancy(rollout.gaps), tuple(rollout.ranks[:, 0].tolist())
    return Evaluation(
        k=k,
        mean_reward=float(reward(rollout.gaps).mean()),
        mean_q=float(q.mean()),
        max_q=float(q[SETTLING_ACTIONS:].max()),
        mean_step=float(rollout.steps.mean()),
        pace=float(k * np.log(rollout.steps).mean()),
        cycle=find_cycle(ranks[ACTION_COUNT // 2 :]),
        ranks=ranks,
        steps=tuple(rollout.steps[:, 0].tolist()),
    )


def find_cycle(ranks: Sequence[int]) -> tuple[int, ...] | None:
    """The shortest block whose repetition, twice or more, gives `ranks`; turned to its least rotation.

    >>> find_cycle([2, 0, 2, 0, 2])
    (0, 2)
    """
    for period in range(1, len(ranks) // 2 + 1):
        if ranks[period:] == ranks[:-period]:
            return min(tuple(ranks[start : start + period]) for start in range(period))
    return None


def recovered_mean_q(scheme: Scheme, gaps: Floats) -> Floats:
    """For each row of `gaps`: allow 5k actions to recover, then take mean q over the next 200."""
    allowed = RECOVERY_ACTIONS_PER_DEVICE * gaps.shape[1]
    rollout = roll_out(scheme, gaps, allowed + RECOVERED_ACTIONS)
    means: Floats = discrepancy(rollout.gaps[allowed:]).mean(axis=0)
    return means
