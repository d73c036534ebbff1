"""Apply a policy for one backup on each device, by showing it every backup as a device of its own."""

from collections.abc import Sequence
from dataclasses import replace

from policies.catalogue import make_policy, serves_discrepancy
from policies.memory import Memory
from policies.model import Decision, History, PolicyError, Settings, Slot
from policies.paced import PacedPolicy
from policies.several.policy import Choice, StockPolicy, adding, replacing
from policies.several.stock import Stock


class AsDevices(StockPolicy):
    def __init__(self, settings: Settings, capacities: Sequence[int], memory: Memory) -> None:
        super().__init__(settings, capacities)
        self._spreads_evenly = serves_discrepancy(settings)
        if self._spreads_evenly:
            from policies.discrepancy import check_total

            check_total(settings, sum(capacities))
        self._policy = make_policy(settings, sum(capacities), memory)

    def describe(self) -> str:
        return self._policy.describe()

    def notes(self, stock: Stock, now: float) -> list[str]:
        policy_notes = getattr(self._policy, "notes", None)
        return policy_notes(_as_history(stock, range(len(stock.room))), now) if policy_notes else []

    def wait_s(self, stock: Stock, devices: Sequence[int]) -> float:
        if room := sum(max(0, stock.room[device]) for device in devices):
            if self._spreads_evenly:
                # The discrepancy objective begins with k backups that are `min_interval` apart.
                return self.settings.min_interval_s
            # The wait depends on the number of places, so the free ones must be shown too.
            filler = stock.backups[-1]._replace(protected=False)
            stock = replace(stock, backups=stock.backups + room * [filler])
        if len(stock.backups) < 2 or not any(map(stock.droppable, devices)):
            return self.interval_s
        newest_time = stock.backups[0].time
        return self._decide(_as_history(stock, devices), newest_time).due_at - newest_time

    def choose(self, stock: Stock, devices: Sequence[int], at: float) -> Choice:
        if roomy := [device for device in devices if stock.room[device] > 0]:
            return adding(min(roomy, key=stock.last_written))
        history = _as_history(stock, devices)
        place = self._decide(history, at, is_forced=True).device if len(stock.backups) > 1 else 0
        assert place is not None
        return replacing(stock.backups[-1 - place], at, "the least useful backup")

    def _decide(self, history: History, now: float, is_forced: bool = False) -> Decision:
        try:
            decision = self._policy.decide(history, now)
        except PolicyError:
            # A scheme that exists only for some k must not stop the backups while their number differs.
            fallback = replace(self.settings, name="greedy", objective="discrepancy", weights=None)
            return make_policy(fallback, sum(self.capacities)).decide(history, now)
        if is_forced and decision.due_at > now and isinstance(self._policy, PacedPolicy):
            return self._policy.choose(history, now)
        return decision


def _as_history(stock: Stock, devices: Sequence[int]) -> History:
    """The slots run from the oldest backup to the newest."""
    slots = (Slot(backup.time, backup.device in devices, backup.protected) for backup in stock.backups[::-1])
    return History(tuple(slots), stock.first_time)
