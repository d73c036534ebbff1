"""The classic policies as other tools run them: the devices take turns, and each prunes by itself."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import astuple
from datetime import UTC

from policies.classic.calendar import RULES, describe_rule, kept_by
from policies.model import Keep, PolicyError, Settings
from policies.rules.window import load_zone
from policies.several.policy import Choice, StockPolicy, adding, replacing
from policies.several.stock import PlacedBackup, Stock


class EachDeviceAlone(StockPolicy):
    def choose(self, stock: Stock, devices: Sequence[int], at: float) -> Choice:
        device = min(devices, key=stock.last_written)
        if stock.room[device] > 0:
            return adding(device)
        return self.prune([backup for backup in stock.backups if backup.device == device], stock, at)

    @abstractmethod
    def prune(self, own: list[PlacedBackup], stock: Stock, at: float) -> Choice:
        """Pick an unprotected one of a full device's backups, which are given newest first."""


class RoundRobinOnEach(EachDeviceAlone):
    def describe(self) -> str:
        return "round-robin"

    def prune(self, own: list[PlacedBackup], stock: Stock, at: float) -> Choice:
        return replacing(stock.droppable(own[0].device)[-1], at, "the oldest backup")


class HanoiOnEach(EachDeviceAlone):
    """A device's turns are numbered by the clock. Level n keeps every 2ⁿ-th of them that is no higher."""

    def describe(self) -> str:
        return "Tower of Hanoi"

    def prune(self, own: list[PlacedBackup], stock: Stock, at: float) -> Choice:
        def turn_of(time: float) -> int:
            return round((time - stock.first_time) / self.interval_s) // len(self.capacities) + 1

        turn, top = turn_of(at), self.capacities[own[0].device] - 1
        oldest_first = [(turn_of(backup.time), backup) for backup in reversed(own)]
        level_of: dict[PlacedBackup | None, int] = {}
        for level in range(min(top + 1, turn.bit_length())):
            period = 2 ** min(level + 1, top)
            last_turn = turn - (turn - 2**level) % period
            # Where a turn was missed, the next backup stands in for it.
            level_of[next((backup for made, backup in oldest_first if made >= last_turn), None)] = level
        backup = min(reversed(stock.droppable(own[0].device)), key=lambda backup: level_of.get(backup, -1))
        return replacing(backup, at, "the backup whose turn it is")


class CalendarOnEach(EachDeviceAlone):
    def __init__(self, settings: Settings, capacities: Sequence[int]) -> None:
        super().__init__(settings, capacities)
        self._zone = load_zone(settings.window.time_zone) if settings.window else UTC
        most = max(capacities)
        # With one backup on each device the rule is one for the whole job, and was checked as that.
        if settings.keep and most > 1:
            counts = astuple(settings.keep)
            if min(counts) < 0 or not 0 < sum(counts) <= most:
                message = f"the calendar rule keeps {sum(counts)} backups, but a device holds at most {most}"
                raise PolicyError(message, "raise max_backups, or leave `keep` out to get the best split")

    def describe(self) -> str:
        rule = describe_rule(self._rule_for(max(self.capacities)))
        if len(self.capacities) == 1:
            return rule
        return f"{rule} on {'each' if len(set(self.capacities)) == 1 else 'the largest'} device"

    def prune(self, own: list[PlacedBackup], stock: Stock, at: float) -> Choice:
        keep = self._rule_for(self.capacities[own[0].device])
        kept = kept_by([at, *(backup.time for backup in own)], keep, self._zone)
        rule_of = {backup: kept.get(rank, -1) for rank, backup in enumerate(own, 1) if not backup.protected}
        # Backups that no rule keeps go first, then those of the finest rule; the oldest of either.
        backup = min(rule_of, key=lambda backup: (rule_of[backup], backup.time, backup.position))
        rule = rule_of[backup]
        return replacing(backup, at, "a backup that no rule keeps" if rule < 0 else f"a {RULES[rule]} backup")

    def _rule_for(self, capacity: int) -> Keep:
        """A device that is too small for the user's rule gets the best one that fits."""
        settings = self.settings
        if settings.keep and sum(astuple(settings.keep)) <= capacity:
            return settings.keep
        from policies.classic.calendar_split import best_split

        own_interval_s = self.interval_s * len(self.capacities)
        return best_split(capacity, own_interval_s, settings.horizon_s, settings.typical_dwell_s)


CLASSIC_POLICIES: dict[str, type[RoundRobinOnEach | HanoiOnEach | CalendarOnEach]] = {
    "round-robin": RoundRobinOnEach,
    "hanoi": HanoiOnEach,
    "calendar": CalendarOnEach,
}
