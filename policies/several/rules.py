"""The rules around a policy while a device holds, or may hold, several backups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from policies.backups import is_writable
from policies.catalogue import serves_discrepancy
from policies.memory import Memory
from policies.model import Decision, History, Settings
from policies.rules.clock import ClockRules
from policies.rules.records import Records
from policies.several.catalogue import make_stock_policy
from policies.several.clock import Timeline, TimelineReader
from policies.several.policy import Choice, adding
from policies.several.stock import PlacedBackup, Stock, backups_of

_NO_DEVICE = "every device is held or absent"
_NO_RECORD = "no attached device has a place for the newest record of also_keep: attach another"


@dataclass(frozen=True)
class _Situation:
    history: History
    timeline: Timeline
    stock: Stock  # It holds the trusted backups.
    advanced_at: float | None  # None before the first backup.


class SeveralEach:
    def __init__(self, settings: Settings, capacities: Sequence[int], memory: Memory) -> None:
        self._settings = settings
        self._capacities = capacities
        self._policy = make_stock_policy(settings, capacities, memory)
        self._clock = ClockRules(settings)
        self._timelines = TimelineReader(settings)
        self._records = Records(settings, capacities)
        self._kept = "held backups and records of also_keep" if self._records.is_wanted else "held backups"

    def describe(self) -> str:
        return self._policy.describe()

    def newest_time(self, history: History, now: float) -> float | None:
        dated = self._timelines.read(history, now).dated
        return dated[0].time if dated else None

    def decide(self, history: History, now: float, by_hand: bool) -> Decision:
        situation = self._read(history, now)
        devices = _writable(history)
        planned_at = self._planned_at(situation, devices, now)
        due_at = now if by_hand else max(now, planned_at)
        if by_hand and self._is_early(situation, now, planned_at):
            decision = self._repeat(situation, devices, now)
        else:
            judged_at = _judged_at(situation, planned_at, due_at)
            decision = self._advance(situation, devices, due_at, judged_at)
        return replace(decision, attach=self._to_bring(situation, due_at))

    def onto(self, history: History, now: float, device: int) -> Decision:
        situation = self._read(history, now)
        planned_at = self._planned_at(situation, [device], now)
        decision = (
            self._repeat(situation, [device], now) if self._is_early(situation, now, planned_at) else None
        )
        if decision is None or decision.device is None:
            decision = self._advance(situation, [device], now, _judged_at(situation, planned_at, now))
        return replace(decision, device=device, reason="it was named")

    def missed_least(self, history: History, now: float, device: int) -> list[int]:
        from policies.several.thinning import order_of_dropping

        situation = self._read(history, now)
        timeline = situation.timeline
        at = self._trusted_time(situation, now)
        trusted = self._with_records(situation.stock, at)
        order = [backup for backup in timeline.misdated if backup.device == device and not backup.protected]
        for stock, judged_at in ((replace(trusted, backups=timeline.doubtful), now), (trusted, at)):
            order += order_of_dropping(self._settings, self._capacities, stock, device, judged_at)
        return [backup.position for backup in order]

    def notes(self, history: History, now: float) -> list[str]:
        situation = self._read(history, now)
        notes = [situation.timeline.note] if situation.timeline.note else []
        if excess := -sum(min(0, room) for room in situation.stock.room):
            count = "1 backup" if excess == 1 else f"{excess} backups"
            notes.append(f"{count} over max_backups: a run on such a device drops two, until it fits")
        if not self._usable(situation, now):
            notes.append(f"every device is held, or full of {self._kept}, so no backup can be made")
        elif self._lacks_place_for_record(situation):
            notes.append(_NO_RECORD)
        return notes + self._policy.notes(situation.stock, now)

    def _read(self, history: History, now: float) -> _Situation:
        timeline, slots = self._timelines.read(history, now), history.slots
        room = tuple(most - len(backups_of(slot)) for most, slot in zip(self._capacities, slots, strict=True))
        first = history.first_backup_time
        stock = Stock(
            timeline.trusted,
            room,
            has_absent_device=not all(slot.present for slot in slots),
            first_time=min(
                now if first is None else first, timeline.dated[-1].time if timeline.dated else now
            ),
        )
        advanced_at = (
            self._clock.last_advance(history, timeline.dated[0].time, now) if timeline.dated else None
        )
        return _Situation(history, timeline, stock, advanced_at)

    def _planned_at(self, situation: _Situation, devices: Sequence[int], now: float) -> float:
        """When the next scheduled backup is, or was, due."""
        if situation.advanced_at is None:
            return now
        earliest = situation.advanced_at + self._settings.min_interval_s
        if self._empty(situation, devices):
            return earliest
        timeline = situation.timeline
        wait_s = self._policy.interval_s if timeline.doubt else self._policy.wait_s(situation.stock, devices)
        return max(earliest, timeline.dated[0].time + wait_s)

    def _is_early(self, situation: _Situation, now: float, planned_at: float) -> bool:
        if situation.advanced_at is None:
            return False
        least_s = self._settings.min_interval_s
        if serves_discrepancy(self._settings):
            # Its waits grow to months, and a run at the start of one must not use up the step.
            least_s = max(least_s, (planned_at - situation.advanced_at) / 2)
        return now < situation.advanced_at + least_s

    def _repeat(self, situation: _Situation, devices: Sequence[int], now: float) -> Decision:
        """A run that does not advance the policy takes a free place, or that of a backup just made."""
        if roomy := [device for device in devices if situation.stock.room[device] > 0]:
            return replace(self._advance(situation, roomy, now, now), advances=False)
        timeline = situation.timeline
        dated = timeline.dated if timeline.doubt else self._with_records(situation.stock, now).backups
        recent = [backup for backup in dated if now - backup.time < self._settings.min_interval_s]
        if serves_discrepancy(self._settings):
            recent = recent or dated[:1]
        for backup in timeline.misdated + recent:
            if backup.device in devices and not backup.protected:
                reason = "refreshes the newest backup: the next is not due"
                return Decision(backup.device, now, reason, advances=False, drops=(backup.position,))
        reason = "it is too soon, and the last backup is held or absent" if devices else _NO_DEVICE
        return Decision(None, now, reason, advances=False, drops=())

    def _advance(
        self, situation: _Situation, devices: Sequence[int], due_at: float, judged_at: float
    ) -> Decision:
        timeline = situation.timeline
        if empty := self._empty(situation, devices):
            return Decision(empty[0], due_at, "it is empty", drops=())
        trusted_at = self._trusted_time(situation, due_at)
        stock = self._with_records(situation.stock, trusted_at)
        choice = self._choose_by_clock(situation, devices, judged_at)
        offered = self._due_for_record(stock, devices, trusted_at) or devices
        offered = _due_for_thinning(stock, offered) or offered
        choice = choice or self._choose(stock, offered, self._trusted_time(situation, judged_at))
        if choice is None:
            reason = f"every device here is full of {self._kept}" if devices else _NO_DEVICE
            return Decision(None, due_at, reason, advances=False, drops=())
        drops = [choice.drop] if choice.drop else []
        if choice.drop and stock.room[choice.device] < 0 and not timeline.doubt:
            second = self._choose(stock.without(choice.drop), [choice.device], judged_at)
            drops += [second.drop] if second and second.drop else []
        reason = f"{timeline.doubt}, so old backups are spared" if timeline.doubt and drops else choice.reason
        return Decision(choice.device, due_at, reason, drops=tuple(backup.position for backup in drops))

    def _choose_by_clock(self, situation: _Situation, devices: Sequence[int], at: float) -> Choice | None:
        """The backups that a wrong clock has dated go before any other."""
        timeline, stock = situation.timeline, situation.stock
        for backup in timeline.misdated:
            if backup.device in devices and stock.room[backup.device] <= 0 and not backup.protected:
                return Choice(backup.device, backup, "replaces a backup dated in the future")
        return (
            self._choose(replace(stock, backups=timeline.doubtful), devices, at) if timeline.doubt else None
        )

    def _choose(self, stock: Stock, devices: Sequence[int], at: float) -> Choice | None:
        able = [device for device in devices if stock.can_take(device)]
        if not able:
            return None
        return self._policy.choose(stock, able, at) if stock.backups else adding(able[0])

    def _trusted_time(self, situation: _Situation, at: float) -> float:
        """If the clock is wrong, the trusted backups are as valuable as when the last of them was made."""
        timeline = situation.timeline
        return timeline.trusted[0].time + self._policy.interval_s if timeline.doubt else at

    def _with_records(self, stock: Stock, at: float) -> Stock:
        backups: list[PlacedBackup] = list(stock.backups)
        for rank in self._records.ranks(backups, at):
            backups[rank] = backups[rank]._replace(protected=True)
        return replace(stock, backups=backups)

    def _due_for_record(self, stock: Stock, devices: Sequence[int], at: float) -> list[int]:
        """Left to itself, a policy may spend a whole month on a device that has no place for its record."""
        wanted = self._records.devices_for_missing(stock.backups, at) or ()
        return [device for device in devices if device in wanted and stock.can_take(device)]

    def _lacks_place_for_record(self, situation: _Situation) -> bool:
        backups = situation.stock.backups
        wanted = self._records.devices_for_missing(backups, backups[0].time) if backups else None
        return wanted is not None and set(wanted).isdisjoint(_writable(situation.history))

    def _empty(self, situation: _Situation, devices: Sequence[int]) -> list[int]:
        return [device for device in devices if situation.stock.room[device] == self._capacities[device]]

    def _usable(self, situation: _Situation, at: float) -> list[int]:
        """The devices that can take a backup at `at`, once they are attached."""
        trusted = situation.stock.backups
        ranks = self._records.ranks(trusted, self._trusted_time(situation, at))
        records = {(trusted[rank].device, trusted[rank].position) for rank in ranks}
        return [
            device
            for device, slot in enumerate(situation.history.slots)
            if not slot.held
            and (
                situation.stock.room[device] > 0
                or not all(
                    kept.protected or (device, i) in records for i, kept in enumerate(backups_of(slot))
                )
            )
        ]

    def _to_bring(self, situation: _Situation, at: float) -> int | None:
        """The absent device that has gone longest without a backup, so that the advice stays put."""
        if not situation.stock.has_absent_device:
            return None
        absent = [
            device for device in self._usable(situation, at) if not situation.history.slots[device].present
        ]
        return min(absent, key=situation.stock.last_written, default=None)


def _writable(history: History) -> list[int]:
    return [device for device, slot in enumerate(history.slots) if is_writable(slot)]


def _due_for_thinning(stock: Stock, devices: Sequence[int]) -> list[int]:
    """Devices above their capacity come first, though not twice in a row: the others must stay fresh."""
    return [
        device
        for device in devices
        if stock.room[device] < 0 and len(stock.droppable(device)) > 1 and device != stock.backups[0].device
    ]


def _judged_at(situation: _Situation, planned_at: float, due_at: float) -> float:
    """Lateness counts in whole waits, so that a slightly late run does what was announced."""
    dated = situation.timeline.dated
    if not dated or due_at <= planned_at or planned_at <= dated[0].time:
        return due_at
    wait_s = planned_at - dated[0].time
    return planned_at + (due_at - planned_at) // wait_s * wait_s
