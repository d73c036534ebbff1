"""What the learned policy's networks see. Times are in horizons, so one network serves every scale.

Training compiles these very functions, so they keep to scalars, tuples and `math`.
"""

import math

BACKUP_FEATURES = 10
CONTEXT_FEATURES = 4
WAIT_FEATURES = 8

# What training covers. Beyond it the policy is greedy.
DWELL_RANGE = (0.001, 2.0)
LONGEST_INTERVAL = 2.0

_TINY = 1e-30
_WORTHLESS = math.log(2 * _TINY)


def finest_step(k: int, dwell: float) -> float:
    """Well below the smallest gap worth keeping between backups: deciding more often gains nothing."""
    return math.sqrt(dwell) / (4 * k + 20)


def context_features(k: int, band_start: int, dwell: float, step: float) -> tuple[float, ...]:
    return 1.0, math.log(k / band_start), math.log(dwell) / 2 + 1.4, math.log(step * k) / 2 + 1


def log_cost(younger_share: float, share: float, age: float, older: float) -> float:
    """The logarithm of what greedy would pay for this backup. The network adds a correction to it."""
    return math.log((share - younger_share) * (older - age) + _TINY)


def score(cost: float, correction: float) -> float:
    """The lowest score is overwritten. Backups that are worth nothing all tie, whatever the network says."""
    return cost if cost < _WORTHLESS else cost + correction


def usual_log_cost(k: int, dwell: float) -> float:
    return math.log(math.sqrt(dwell) / k**2)


def backup_features(
    relative_cost: float,
    share: float,
    younger: float,
    age: float,
    older: float,
    is_newest: bool,
    is_oldest: bool,
    pace: float,
) -> tuple[float, ...]:
    """One backup, between its neighbours' ages. `pace` is the last context feature."""
    lopsidedness = math.log((age - younger + _TINY) / (older - age + _TINY))
    return (
        max(-2.0, min(2.0, relative_cost / 3)),
        2.5 * share - 1,
        max(-2.5, min(2.5, lopsidedness / 2)),
        2 * math.sqrt(1 - younger / older) - 1,
        2 * min(younger, 1.0),
        min(age, 2.0),
        min(older, 2.0),
        1.0 if is_newest else 0.0,
        1.0 if is_oldest else 0.0,
        pace if is_newest else 0.0,
    )


def wait_features(
    k: int,
    band_start: int,
    dwell: float,
    shortest: float,
    longest: float,
    second_newest: float,
    second_oldest: float,
    oldest: float,
) -> tuple[float, ...]:
    """The allowed waits, and the ages as they were when the newest backup was made."""
    return (
        1.0,
        math.log(k / band_start),
        math.log(dwell) / 2 + 1.4,
        math.log(shortest * k) / 2 + 1,
        math.log(longest * k) / 2 + 1,
        min(second_newest * k, 3.0) - 1,
        2 * min(second_oldest, 1.0) - 1,
        min(oldest, 2.0) - 1,
    )


def wait_from(haste: float, k: int, shortest: float, longest: float) -> float:
    """Turn the wait network's output into a wait. With no haste, k waits span the horizon."""
    return max(shortest, min(longest, math.exp(-max(haste, -10.0)) / k))
