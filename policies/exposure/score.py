"""The exposure of a whole schedule: its loss, averaged over when the damage might be noticed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from policies.backups import DatedBackup, SimulatedRun
from policies.exposure.dwell import IMMEDIATE_SHARE, Dwell, loss_cases
from policies.exposure.networks import Floats
from policies.model import DAY_S, Settings

YEAR_S = 365 * DAY_S
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_MOST_AGES = 4_000_000  # Many backups swing little, so fewer moments tell as much.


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
    backups: Iterable[DatedBackup], dwell: Dwell, start: float, end: float, samples: int = 20_000
) -> Score:
    """The mean exposure to damage noticed between `start` and `end`.

    The backups are in order of time, and each displaces the one before it on its device.
    """
    return _score_places(list(backups), [(frozenset(), 1.0)], dwell, start, end, samples)


def score_runs(
    runs: Iterable[SimulatedRun], k: int, device_loss: float, dwell: Dwell, start: float, end: float
) -> Score:
    """As `score_schedule`, where one of the k devices is gone with a chance of `device_loss`."""
    place_of: dict[float, int] = {}
    device_of: list[int] = []
    placed = []
    for run in runs:
        # From empty devices no run drops more than one backup, and the new one takes its place.
        if run.drops:
            (dropped,) = run.drops
            place_of[run.time] = place_of.pop(dropped)
        else:
            place_of[run.time] = len(device_of)
            device_of.append(run.device)
        placed.append((run.time, place_of[run.time]))
    cases = [
        (frozenset(place for place, device in enumerate(device_of) if device == gone), chance)
        for gone, chance in loss_cases(k, device_loss)
    ]
    samples = max(1000, min(20_000, _MOST_AGES // (len(cases) * len(device_of) + 1)))
    return _score_places(placed, cases, dwell, start, end, samples)


def _score_places(
    backups: Sequence[tuple[float, int]],
    cases: Sequence[tuple[frozenset[int], float]],
    dwell: Dwell,
    start: float,
    end: float,
    samples: int,
) -> Score:
    """Each backup has a time and a place. Each case names the places that are gone, and its chance."""
    table = np.array(backups, dtype=float).reshape(-1, 2)
    times, places = table[:, 0], table[:, 1]
    noticed = spread_moments(start, end, samples)
    columns = sorted(set(places))
    ages_s = np.full((samples, len(columns) + 1), np.inf)
    for column, place in enumerate(columns):
        own = np.concatenate([[-np.inf], times[places == place]])
        ages_s[:, column] = noticed - own[np.searchsorted(own, noticed, side="right") - 1]
    loss_s = no_clean_backup = 0.0
    for gone, chance in cases:
        is_left = [place not in gone for place in columns] + [True]
        losses_s, uncovered = losses_at(np.sort(ages_s[:, is_left], axis=1), dwell)
        loss_s += chance * float(losses_s.mean())
        no_clean_backup += chance * float(uncovered.mean())
    count = int(np.count_nonzero((start <= times) & (times < end)))
    intervals_s = np.diff(times, append=end)
    longest_s = intervals_s[times + intervals_s > start].max(initial=0.0)
    return Score(loss_s, no_clean_backup, count * YEAR_S / (end - start), float(longest_s))


def spread_moments(start: float, end: float, samples: int) -> Floats:
    """One moment in each equal slice, at an irrational offset so as not to beat with the schedule."""
    slices = np.arange(samples)
    return np.asarray(start + (slices + (slices * _GOLDEN_RATIO + 0.5) % 1) * (end - start) / samples)


def losses_at(ages_s: Floats, dwell: Dwell) -> tuple[Floats, Floats]:
    """`expected_loss` for many moments: each row holds ascending ages, then at least one infinity."""
    clean = IMMEDIATE_SHARE + delayed_shares(ages_s, dwell)
    restored_s = (np.diff(clean, prepend=0) * np.minimum(ages_s, dwell.total_loss_s)).sum(axis=1)
    covered = np.where(np.isfinite(ages_s), clean, 0).max(axis=1)
    return restored_s - dwell.mean_s, np.maximum(0, (1 - covered).round(12))


def delayed_shares(ages_s: Floats, dwell: Dwell) -> Floats:
    """`Dwell.delayed_share` for many ages at once."""
    return np.asarray(np.interp(ages_s, *_tabulate(dwell)))


@lru_cache(maxsize=4)
def _tabulate(dwell: Dwell) -> tuple[Floats, Floats]:
    ages_s = dwell.horizon_s * np.linspace(0, 1, 2048) ** 4
    return ages_s, np.array([dwell.delayed_share(age_s) for age_s in ages_s.tolist()])
