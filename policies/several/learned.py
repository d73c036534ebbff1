"""The trained policy for several devices: a network corrects the joint greedy's costs, and picks the wait."""

from collections.abc import Sequence
from typing import NamedTuple

from policies.exposure.features import DWELL_RANGE, LONGEST_INTERVAL, finest_step
from policies.exposure.networks import SHIPPED_WEIGHTS, load_bands
from policies.memory import Memory
from policies.model import Settings
from policies.several.corrected_costs import AS_TRAINED, GREEDY, CorrectedCosts, Variant
from policies.several.greedy import JointGreedy, as_arrays, cheapest
from policies.several.network import load_joint_bands
from policies.several.policy import Choice, StockPolicy
from policies.several.policy_selection import Selection, Selector, is_worth_rehearsing
from policies.several.rehearsal import is_settling
from policies.several.rhythm import fits_a_rhythm
from policies.several.stock import Stock

_LEAST_HASTE = 0.6  # A wait above this share of `max_interval` gains too little to leave the usual hour.
# A wait down to this share gains no more than cycles differ, so it must prove itself in the rehearsal too.
_SURE_HASTE = 0.5


class _Course(NamedTuple):
    variant: Variant
    wait_s: float
    step_s: float  # With backups much more frequent than this, it decides once a step and refreshes between.


def make_learned(settings: Settings, capacities: Sequence[int], memory: Memory) -> StockPolicy:
    learned = JointLearned(settings, capacities, memory)  # This refuses bad weights, needed or not.
    is_trained = (
        DWELL_RANGE[0] <= settings.typical_dwell_s / settings.horizon_s <= DWELL_RANGE[1]
        and learned.interval_s <= LONGEST_INTERVAL * settings.horizon_s
    )
    return learned if is_trained else _Untrained(settings, capacities)


class _Untrained(JointGreedy):
    def describe(self) -> str:
        return "greedy, as these settings are outside what the learned policy was trained for"


class JointLearned(StockPolicy):
    def __init__(self, settings: Settings, capacities: Sequence[int], memory: Memory) -> None:
        super().__init__(settings, capacities)
        self._memory = memory
        own_bands = load_joint_bands(settings.weights) if settings.weights else {}
        self._ignores_own_weights = bool(settings.weights and not own_bands and load_bands(settings.weights))
        self._costs = CorrectedCosts(settings, capacities, own_bands or load_joint_bands(SHIPPED_WEIGHTS))
        finest_s = settings.horizon_s * finest_step(
            sum(capacities), settings.typical_dwell_s / settings.horizon_s
        )
        self._shortest_s = max(settings.min_interval_s, min(self.interval_s, finest_s))
        wait_s = max(self._shortest_s, round(self._costs.best_wait_s(), 3))
        if wait_s > _LEAST_HASTE * self.interval_s:
            wait_s = self.interval_s
        self._as_trained = _Course(AS_TRAINED, wait_s, max(1.0, finest_s // wait_s) * wait_s)
        self._greedy = self._as_trained._replace(variant=GREEDY)
        if _SURE_HASTE * self.interval_s <= wait_s < self.interval_s:
            self._greedy = _Course(GREEDY, self.interval_s, self.interval_s)
        self._selected: dict[bool, Selection | None] = {}

    def describe(self) -> str:
        if self._ignores_own_weights:
            return "learned, with the shipped weights: yours are for one backup on each device"
        return "learned"

    def wait_s(self, stock: Stock, devices: Sequence[int]) -> float:
        return self._course(stock).wait_s

    def choose(self, stock: Stock, devices: Sequence[int], at: float) -> Choice:
        newest = stock.backups[0]
        variant, wait_s, step_s = self._course(stock)
        if step_s == wait_s:
            step_s = max(self._shortest_s, min(at - newest.time, step_s))
        elif _only_refreshes(stock, devices, at, step_s):
            return Choice(newest.device, newest, "refreshes the newest backup: older ones matter more")
        times, places = as_arrays(stock)
        ages_s = max(at, newest.time + step_s) - times
        costs, repeat = self._costs.weigh(ages_s, places, step_s, stock.has_absent_device, variant)
        return cheapest(stock, devices, at, costs, repeat.item())

    def _course(self, stock: Stock) -> _Course:
        trained, greedy = self._as_trained, self._greedy
        if not is_worth_rehearsing(self.settings, self.capacities, trained.step_s):
            return trained
        job_age_s = stock.backups[0].time + greedy.wait_s - stock.first_time
        if not is_settling(self.settings, job_age_s, is_full=not any(stock.room)):
            return greedy
        is_apart = stock.has_absent_device
        if is_apart not in self._selected:
            selector = Selector(self.settings, self.capacities, self._costs, trained.step_s, greedy.step_s)
            self._selected[is_apart] = selector.select(is_apart, self._memory)
        selection = self._selected[is_apart]
        if selection is None or _fits(stock, selection.losing_swaps_s, greedy.wait_s):
            return greedy
        return trained._replace(variant=selection.variant)


def _fits(stock: Stock, swaps_s: Sequence[float], wait_s: float) -> bool:
    if not swaps_s:
        return False
    times, devices = as_arrays(stock)
    return bool(fits_a_rhythm(times[None], devices[None], len(stock.room), swaps_s, wait_s))


def _only_refreshes(stock: Stock, devices: Sequence[int], at: float, step_s: float) -> bool:
    newest = stock.backups[0]
    is_same_step = at // step_s == newest.time // step_s
    is_replaceable = newest.device in devices and not newest.protected
    return is_same_step and is_replaceable and all(stock.room[device] <= 0 for device in devices)
