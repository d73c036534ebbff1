"""The exposure of a whole schedule: its loss, averaged over when the damage might be noticed."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from policies.backups import Backup
from policies.exposure.dwell import IMMEDIATE_SHARE, Dwell
from policies.exposure.networks import Floats
from policies.model import DAY_S, Settings

YEAR_S = 365 * DAY_S
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Score:
    loss_s: float
    no_clean_backup: float
    backups_per_year: float
    longest_interval_s: float


def standard_period_s(settings: Settings) -> tuple[float, float]:
    """When a schedule has settled: years 3 to 5 at the default horizon, and in proportion at others."""
    scale = settings.horizon_s / Settings().horizon_s
    return 2 * YEAR_S * scale, 5 * YEAR_S * scale


def score_schedule(
    backups: Iterable[Backup], dwell: Dwell, start: float, end: float, samples: int = 20_000
) -> Score:
    """The mean exposure to damage noticed between `start` and `end`. The backups are in order of time."""
    table = np.array(list(backups), dtype=float).reshape(-1, 2)
    times, devices = table[:, 0], table[:, 1]
    # One sample in each equal slice, at an irrational offset so as not to beat with the schedule.
    slices = np.arange(samples)
    noticed = start + (slices + (slices * _GOLDEN_RATIO + 0.5) % 1) * (end - start) / samples
    ages_s = np.full((samples, len(set(devices)) + 1), np.inf)
    for column, device in enumerate(set(devices)):
        own = np.concatenate([[-np.inf], times[devices == device]])
        ages_s[:, column] = noticed - own[np.searchsorted(own, noticed, side="right") - 1]
    losses_s, uncovered = losses_at(np.sort(ages_s, axis=1), dwell)
    count = int(np.count_nonzero((start <= times) & (times < end)))
    intervals_s = np.diff(times, append=end)
    longest_s = intervals_s[times + intervals_s > start].max(initial=0.0)
    return Score(
        float(losses_s.mean()), float(uncovered.mean()), count * YEAR_S / (end - start), float(longest_s)
    )


def losses_at(ages_s: Floats, dwell: Dwell) -> tuple[Floats, Floats]:
    """`expected_loss` for many moments: each row holds ascending ages, then at least one infinity."""
    clean = IMMEDIATE_SHARE + np.interp(ages_s, *_tabulate(dwell))
    restored_s = (np.diff(clean, prepend=0) * np.minimum(ages_s, dwell.total_loss_s)).sum(axis=1)
    covered = np.where(np.isfinite(ages_s), clean, 0).max(axis=1)
    return restored_s - dwell.mean_s, np.maximum(0, (1 - covered).round(12))


@lru_cache(maxsize=4)
def _tabulate(dwell: Dwell) -> tuple[Floats, Floats]:
    ages_s = dwell.horizon_s * np.linspace(0, 1, 2048) ** 4
    return ages_s, np.array([dwell.delayed_share(age_s) for age_s in ages_s.tolist()])
