"""What the joint network sees. Times are in horizons, so one network serves every scale.

The daemon calls these with arrays, and training compiles the very same functions for single values.
"""

import math

import numpy as np

from policies.several.costs import NO_DEVICE, Surroundings, Values

BACKUP_FEATURES = 22
CONTEXT_FEATURES = 8
WAIT_FEATURES = 5

_TINY = 1e-12

# For the younger neighbour, the backup and the older one. The backup stands in for a neighbour that it lacks.
Trio = tuple[Values, Values, Values]


def context_features(
    total: int, band_start: int, k: int, largest: int, dwell: float, step: float, risk: float, is_apart: bool
) -> tuple[float, ...]:
    """The job: `total` places on k devices, of which the `largest` has so many. The last one is the pace."""
    return (
        1.0,
        min(math.log(total / band_start), 3.0) - 0.5,
        math.log(dwell) / 2 + 1.4,
        2 * math.sqrt(risk * k) - 0.9,
        4 / (k + 1) - 1,
        3 * largest / total - 1.5,
        1.0 if is_apart else -1.0,
        min(math.log(step * total) / 2 + 1, 2.0),
    )


def backup_features(
    backup: Surroundings, costs: Trio, capacities: Trio, usual_cost: float, risk: float, pace: float
) -> tuple[Values, ...]:
    """One backup. Its neighbours' costs and devices' capacities tell how long they are likely to last."""
    younger_cost, cost, older_cost = costs
    younger_capacity, capacity, older_capacity = capacities
    width = backup.older - backup.younger + _TINY
    plain_cost = (1 - risk) * (backup.share - backup.younger_share) * (backup.older - backup.age)
    is_newest = 1.0 * (backup.younger_device == NO_DEVICE)
    return (
        2 * (cost - usual_cost) / (cost + usual_cost),
        2.5 * backup.share - 1,
        4 * (backup.age - backup.younger) / width - 2,
        2 * np.sqrt(width / backup.older) - 1,
        2 * np.minimum(backup.younger, 1.0) - 0.5,
        np.minimum(backup.age, 2.0),
        np.minimum(backup.older, 2.0),
        2 * np.minimum(backup.next_younger, 1.0) - 0.5,
        np.minimum(backup.next_older, 2.0) - 0.5,
        2 * backup.next_younger / backup.age - 1,
        is_newest,
        is_newest * pace,
        1.0 * (backup.older_device == NO_DEVICE),
        1.0 * (backup.younger_device == backup.device),
        1.0 * (backup.older_device == backup.device),
        1.0 * (backup.younger_device == backup.older_device),
        3 * (cost - plain_cost) / (cost + _TINY) - 1,
        2 * (younger_cost - cost) / (younger_cost + cost + _TINY),
        2 * (older_cost - cost) / (older_cost + cost + _TINY),
        3 / younger_capacity - 1,
        3 / capacity - 1,
        3 / older_capacity - 1,
    )


def usual_cost(total: int, dwell: float) -> float:
    return math.sqrt(dwell) / total**2


def wait_features(total: int, band_start: int, k: int, dwell: float, risk: float) -> tuple[float, ...]:
    """These depend on the settings alone, so that swapping a disk does not move the next backup."""
    size = min(math.log(total / band_start), 3.0) - 0.5
    return 1.0, size, math.log(dwell) / 2 + 1.4, 4 / (k + 1) - 1, 2 * math.sqrt(risk * k) - 0.9
