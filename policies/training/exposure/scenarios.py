"""The simulated installations that training draws. Times are in horizons."""

import math
from typing import NamedTuple

import numpy as np

from policies.exposure.features import DWELL_RANGE, LONGEST_INTERVAL, finest_step
from policies.exposure.score import standard_period_s
from policies.model import DAY_S, Settings

COMMON_DWELL_RANGE = (0.015, 0.5)


class Scenario(NamedTuple):
    k: int
    dwell: float
    min_interval: float
    max_interval: float
    scored_from: float
    end: float
    jitter: float = 0.0  # Each run is late by up to this share of its wait.
    outage_at: float = math.inf
    outage: float = 0.0
    blocked_from: float = math.inf  # One device is held or offline for a while.
    blocked_until: float = math.inf
    blocked_rank: int = 0


def at_default_dwell(k: int, min_days: float, max_days: float) -> Scenario:
    """An undisturbed installation with the default horizon and dwell time."""
    defaults = Settings()
    times_s = (defaults.typical_dwell_s, min_days * DAY_S, max_days * DAY_S, *standard_period_s(defaults))
    dwell, shortest, longest, start, end = (time_s / defaults.horizon_s for time_s in times_s)
    return Scenario(k, dwell, shortest, longest, start, end)


def draw(rng: np.random.Generator, first_k: int, last_k: int) -> Scenario:
    k = int(log_uniform(rng, first_k, last_k + 1))
    dwell = log_uniform(rng, *(COMMON_DWELL_RANGE if rng.random() < 0.7 else DWELL_RANGE))
    shortest, longest = _draw_intervals(rng, k, finest_step(k, dwell) / 2)
    # More devices settle sooner and swing less, so a shorter run tells as much.
    settled, length = (3.0, 6.0) if k < 7 else (1.5, 2.5)
    start = rng.uniform(0.2, 1) if rng.random() < 0.1 else settled + rng.random()
    end = start + length + max(10, k - 1) * longest  # Long enough to get past filling the devices.
    scenario = Scenario(k, dwell, shortest, longest, start, end)
    return _disturb(rng, scenario) if rng.random() < 0.25 else scenario


def _draw_intervals(rng: np.random.Generator, k: int, finest: float) -> tuple[float, float]:
    if rng.random() < 0.25:
        longest = log_uniform(rng, 0.1 / k, LONGEST_INTERVAL)
        return log_uniform(rng, min(finest, longest), longest), longest
    # Beyond 1/k, round-robin reaches the horizon and there is nothing to learn but the wait.
    longest = log_uniform(rng, finest, 1.2 / k)
    return longest / float(rng.choice([1, 1, 2])), longest


def _disturb(rng: np.random.Generator, scenario: Scenario) -> Scenario:
    outage_at, blocked_from = rng.uniform(scenario.scored_from / 2, scenario.end, size=2).tolist()
    return scenario._replace(
        jitter=rng.uniform(0, 0.1),
        outage_at=outage_at,
        outage=log_uniform(rng, 0.01, 0.5),
        blocked_from=blocked_from,
        blocked_until=blocked_from + log_uniform(rng, 0.02, 0.5),
        blocked_rank=int(rng.integers(1, scenario.k)),
    )


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
