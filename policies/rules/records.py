"""`also_keep`: the first backup of each of the last months and years is a record, and is not dropped."""

from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from typing import Protocol

from policies.model import PolicyError, Settings

_ROTATING_DEVICES = 2  # A policy needs this many to choose from, where each holds one backup.


class Dated(Protocol):
    @property
    def time(self) -> float: ...

    @property
    def device(self) -> int: ...


class Records:
    def __init__(self, settings: Settings, capacities: Sequence[int]) -> None:
        self._wanted = settings.also_keep
        self._min_interval_s = settings.min_interval_s
        count = self._wanted.monthly + self._wanted.yearly
        self.is_wanted = count > 0
        if max(capacities) == 1:
            self._places = list(capacities)
            most = len(capacities) - _ROTATING_DEVICES
        else:
            # Each device keeps one place free of records, so that it can always take a backup.
            self._places = [capacity - 1 for capacity in capacities]
            most = sum(self._places)
        if min(self._wanted.monthly, self._wanted.yearly) < 0:
            raise PolicyError("also_keep cannot keep fewer than 0 backups")
        if count > most:
            message = f"also_keep asks for {count} backups, but the devices can spare {most}"
            raise PolicyError(message, "raise max_backups, or keep fewer")
        self._zone: tzinfo = UTC
        if self.is_wanted and settings.window:
            from policies.rules.window import load_zone

            self._zone = load_zone(settings.window.time_zone)

    def ranks(self, backups: Sequence[Dated], at: float) -> set[int]:
        """Which of these backups, newest first, must outlive a run at `at`.

        Only months and years that have a backup are counted, so neither downtime nor a wrong clock makes
        records expire. Where a device has no place left, the period's next backup on another one serves.
        """
        if not self.is_wanted:
            return set()
        # A run may refresh a record that was only just made, since the new backup then takes its part.
        return {
            rank
            for rank in self._assign(backups)[0]
            if at - backups[rank].time >= self._min_interval_s
            or self._month(backups[rank].time) != self._month(at)
        }

    def devices_for_missing(self, backups: Sequence[Dated], at: float) -> list[int] | None:
        """The devices that have a place for the record of the period at `at`. None if it needs none."""
        if not self.is_wanted:
            return None
        ranks, places = self._assign(backups)
        months = 1 if self._wanted.monthly else 12
        if any(self._month(backups[rank].time) // months == self._month(at) // months for rank in ranks):
            return None
        return [device for device, count in enumerate(places) if count]

    def _assign(self, backups: Sequence[Dated]) -> tuple[set[int], list[int]]:
        """The ranks of the records, and the places for further ones on each device."""
        months = [self._month(backup.time) for backup in backups]
        wanted = []  # Each period's ranks, oldest first.
        for length, count in ((12, self._wanted.yearly), (1, self._wanted.monthly)):
            periods = [month // length for month in months]
            for period in list(dict.fromkeys(periods))[:count]:
                wanted.append([rank for rank in reversed(range(len(backups))) if periods[rank] == period])
        places = list(self._places)
        records: set[int] = set()
        # The oldest period picks first, so that a new record never takes the place of one that exists.
        for ranks in sorted(wanted, reverse=True):
            rank = next((i for i in ranks if i in records or places[backups[i].device]), None)
            if rank is not None and rank not in records:
                records.add(rank)
                places[backups[rank].device] -= 1
        return records, places

    def _month(self, time: float) -> int:
        day = datetime.fromtimestamp(time, self._zone)
        return 12 * day.year + day.month - 1
