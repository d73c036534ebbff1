"""Play variants of the learned policy side by side on a virtual clock, one row of an array each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from policies.exposure.dwell import loss_cases
from policies.exposure.networks import Floats
from policies.exposure.score import losses_at, spread_moments
from policies.model import AlsoKeep, Settings
from policies.planner import Planner
from policies.several.corrected_costs import CorrectedCosts, Variant
from policies.several.costs import Devices
from policies.several.rhythm import fits_a_rhythm
from policies.simulation import simulate_runs

_YOUTH = 0.5  # In horizons.
_SAMPLES = 1500


def is_settling(settings: Settings, job_age_s: float, is_full: bool) -> bool:
    """Until then every variant is greedy: there is no cycle yet to improve, and no rehearsal to wait for."""
    return is_full and job_age_s >= _YOUTH * settings.horizon_s


@dataclass(frozen=True)
class Opening:
    """A job at the moment when it begins to settle. Its backups are newest first."""

    times: tuple[float, ...]
    devices: tuple[int, ...]
    swap_every_s: float | None


def play_opening(
    settings: Settings, capacities: Sequence[int], step_s: float, swap_every_s: float | None, until_s: float
) -> Opening | None:
    """None if the devices are not full by then."""
    has_own_steps = step_s > (settings.max_interval_s or math.inf)
    greedy = replace(
        settings,
        name="greedy",
        min_interval_s=step_s if has_own_steps else settings.min_interval_s,
        max_interval_s=step_s,
        window=None,
        also_keep=AlsoKeep(),
    )
    device_of: dict[float, int] = {}
    for run in simulate_runs(Planner(greedy, len(capacities), capacities), until_s, swap_every_s):
        if is_settling(settings, run.time, is_full=len(device_of) == sum(capacities)):
            return Opening(tuple(reversed(device_of)), tuple(reversed(device_of.values())), swap_every_s)
        for time in run.drops:
            del device_of[time]
        device_of[run.time] = run.device
    return None


class Rehearsal:
    """A job is greedy while its backups fit one of the rhythms in `losing_swaps_s`."""

    def __init__(
        self,
        costs: CorrectedCosts,
        k: int,
        step_s: float,
        period_s: tuple[float, float],
        losing_swaps_s: Sequence[float] = (),
    ) -> None:
        self._losing_swaps_s = losing_swaps_s
        self._costs = costs
        self._k = k
        self._step_s = step_s
        self._start, self._end = period_s

    def losses_s(self, openings: Sequence[Opening], variants: Sequence[Variant]) -> Floats:
        """The loss during the period, with a row for each opening and a column for each variant."""
        rows = [(opening, variant) for opening in openings for variant in variants]
        times = np.array([opening.times for opening, _ in rows])
        devices = np.array([opening.devices for opening, _ in rows])
        swaps_s = np.array([[opening.swap_every_s or math.inf] for opening, _ in rows])
        columns = np.array([variant for _, variant in rows]).T[..., None]
        states = [(times, devices)]
        for _ in range(math.ceil((self._end - times[:, 0].min()) / self._step_s)):
            states.append(self._step(*states[-1], swaps_s, Variant(*columns)))
        all_times = np.array([times for times, _ in states])
        all_devices = np.array([devices for _, devices in states])
        losses_s = [self._loss_s(all_times[:, row], all_devices[:, row]) for row in range(len(rows))]
        return np.array(losses_s).reshape(len(openings), len(variants))

    def _step(
        self, times: Floats, devices: Devices, swaps_s: Floats, variant: Variant
    ) -> tuple[Floats, Devices]:
        at, is_apart = times[:, :1] + self._step_s, bool(swaps_s[0, 0] < math.inf)
        if self._losing_swaps_s:
            is_greedy = fits_a_rhythm(times, devices, self._k, self._losing_swaps_s, self._step_s)
            variant = Variant(*(np.where(is_greedy[:, None], 0.0, value) for value in variant))
        costs, repeat = self._costs.weigh(at - times, devices, self._step_s, is_apart, variant)
        costs += repeat * (devices == devices[:, :1])
        if is_apart:
            costs[devices != at // swaps_s % self._k] = math.inf
        ranks = np.arange(times.shape[1])
        dropped = ranks[-1] - costs[:, ::-1].argmin(axis=1)[:, None]  # A tie goes to the older backup.
        # The dropped backup's place moves to the front, and takes the new one.
        order = np.where(ranks == 0, dropped, ranks - (ranks <= dropped))
        rows = np.arange(len(times))[:, None]
        times = times[rows, order]
        times[:, :1] = at
        return times, devices[rows, order]

    def _loss_s(self, times: Floats, devices: Devices) -> float:
        """From one job's backups after each of its runs."""
        noticed = spread_moments(self._start, self._end, _SAMPLES)
        runs = np.searchsorted(times[:, 0], noticed, side="right") - 1
        ages_s = np.column_stack((noticed[:, None] - times[runs], np.full(len(runs), math.inf)))
        loss_s = 0.0
        for gone, chance in loss_cases(self._k, self._costs.risk * self._k):
            left_s = ages_s.copy()
            left_s[:, :-1][devices[runs] == gone] = math.inf
            loss_s += chance * float(losses_at(np.sort(left_s), self._costs.dwell)[0].mean())
        return loss_s
