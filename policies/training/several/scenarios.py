"""The simulated jobs that training draws. Times are in horizons."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.catalogue import MAX_DEVICES
from policies.exposure.features import DWELL_RANGE, finest_step
from policies.exposure.score import standard_period_s
from policies.model import DAY_S, MOST_BACKUPS, Settings
from policies.training.exposure.scenarios import COMMON_DWELL_RANGE, log_uniform

_DEFAULTS = Settings()
_DAY = DAY_S / _DEFAULTS.horizon_s
_DEFAULT_DWELL = _DEFAULTS.typical_dwell_s / _DEFAULTS.horizon_s
_MOST_DEVICES = 8
_MOST_WORK_PER_HORIZON = 150_000  # Runs times backups. It keeps a job with hundreds of them affordable.


class Scenario(NamedTuple):
    capacities: NDArray[np.int64]
    dwell: float
    device_loss: float
    min_interval: float
    max_interval: float
    scored_from: float
    end: float
    swap_every: float = 0.0  # Zero: all devices stay attached.
    fixed_devices: int = 0  # So many devices stay attached while the others take turns.
    skipped_share: float = 0.0  # Of the runs, as on a machine that is sometimes off.


def nightly(capacities: Sequence[int], swap_days: float = 0.0) -> Scenario:
    """An undisturbed job with a backup a day, under the default model."""
    start, end = (time_s / _DEFAULTS.horizon_s for time_s in standard_period_s(_DEFAULTS))
    device_loss = _DEFAULTS.device_loss if len(capacities) > 1 else 0.0
    return Scenario(
        np.array(capacities), _DEFAULT_DWELL, device_loss, _DAY, _DAY, start, end, swap_days * _DAY
    )


def draw(rng: np.random.Generator, first_total: int, last_total: int) -> Scenario:
    capacities = _draw_capacities(rng, first_total, last_total)
    k, total = len(capacities), int(capacities.sum())
    if rng.random() < 0.35 and total * _DAY < 1.5:
        dwell, shortest, longest = _DEFAULT_DWELL, _DAY, _DAY
    else:
        dwell = log_uniform(rng, *(COMMON_DWELL_RANGE if rng.random() < 0.8 else DWELL_RANGE))
        shortest, longest = _draw_intervals(rng, total, dwell)
    device_loss = float(rng.choice([0.0, 0.2, rng.uniform(0, 0.5), rng.random()], p=[0.1, 0.45, 0.4, 0.05]))
    swap_every = 0.0
    if k > 1 and rng.random() < 0.55:
        swap_every = longest * float(rng.choice([1, 7, 7, 14, log_uniform(rng, 1, 30), 7 * _DAY / longest]))
        swap_every = max(longest, min(swap_every, 0.25))
    # More backups settle sooner and swing less, so a shorter run tells as much.
    settled, length = (3.0, 6.0) if total < 13 else (2.0, 3.0) if total < 40 else (1.3, 1.2)
    start = settled + rng.random() + total * longest
    return Scenario(
        capacities,
        dwell,
        device_loss if k > 1 else 0.0,
        shortest,
        longest,
        scored_from=start,
        end=start + max(length, 10 * longest, 2 * k * swap_every),
        swap_every=swap_every,
        fixed_devices=int(k > 2 and rng.random() < 0.1),
        skipped_share=rng.uniform(0, 0.3) if rng.random() < 0.1 else 0.0,
    )


def _draw_capacities(rng: np.random.Generator, first_total: int, last_total: int) -> NDArray[np.int64]:
    while True:
        k = int(rng.integers(1, _MOST_DEVICES + 1) if rng.random() < 0.5 else rng.integers(2, 5))
        # Jobs near the start of a band are the more common, and the cheaper to simulate.
        total = min(log_uniform(rng, first_total, last_total + 1) for _ in range(1 + (last_total > 100)))
        weights = np.exp(rng.normal(0, rng.choice([0.0, 0.5, 1.0, 1.5]), k))
        capacities: NDArray[np.int64] = (
            np.rint(total * weights / weights.sum()).clip(1, MOST_BACKUPS).astype(int)
        )
        # One small device is served by the networks for one backup on each device.
        least = 2 if k > 1 else MAX_DEVICES + 1
        if capacities.max() >= least and first_total <= capacities.sum() <= last_total:
            return capacities


def _draw_intervals(rng: np.random.Generator, total: int, dwell: float) -> tuple[float, float]:
    finest = max(finest_step(total, dwell) / 2, total / _MOST_WORK_PER_HORIZON)
    coarsest = max(finest, (1.5 if rng.random() < 0.85 else 4.0) / total)
    longest = log_uniform(rng, finest, coarsest)
    return max(finest, longest / float(rng.choice([1, 1, 1, 2, 10]))), longest
