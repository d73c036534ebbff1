"""A scheme applied to real devices and real times."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from policies.discrepancy.greedy import Greedy
from policies.discrepancy.process import MAX_STEP, Scheme
from policies.discrepancy.waits import describe_waits
from policies.model import Decision, History, Settings


@dataclass(frozen=True)
class Backup:
    time: float
    device: int
    present: bool
    held: bool

    @property
    def writable(self) -> bool:
        return self.present and not self.held


@dataclass(frozen=True)
class DiscrepancyPolicy:
    """Decides from the backups' times alone, so a decision stands until a backup is made.

    With `max_interval`, the newest backup is the fresh copy and the scheme runs on the others.
    The fresh copy is refreshed until it is made at the scheme's due time. Then it stays, as the
    scheme's backup, and the device that the scheme gave up becomes the fresh copy.
    """

    settings: Settings
    scheme_k: int  # How many backups the scheme has when every device holds one.
    scheme_for: Callable[[int], Scheme]
    description: str

    def describe(self) -> str:
        return self.description

    def notes(self, history: History, now: float) -> list[str]:
        backups = _backups(history)
        time_zero = self._time_zero(history, backups) if backups else now
        return [describe_waits(self.scheme_k, now - time_zero, self.settings)]

    def decide(self, history: History, now: float) -> Decision:
        backups = _backups(history)
        if not any(backup.writable for backup in backups):
            return Decision(None, now, "every device with a backup is held or absent")
        time_zero, max_interval_s = self._time_zero(history, backups), self.settings.max_interval_s
        if max_interval_s is None:
            decision = self._follow_scheme(backups, time_zero)
        else:
            decision = self._keep_fresh_copy(backups, time_zero, max_interval_s)
        earliest = backups[-1].time + self.settings.min_interval_s
        return replace(decision, due_at=max(decision.due_at, earliest, now))

    def _time_zero(self, history: History, backups: list[Backup]) -> float:
        first, oldest = history.first_backup_time, backups[0].time
        return (oldest if first is None else min(first, oldest)) - self.settings.min_interval_s

    def _follow_scheme(self, backups: list[Backup], time_zero: float) -> Decision:
        if len(backups) == 1:
            due_at = time_zero + MAX_STEP * (backups[0].time - time_zero)
            return Decision(backups[0].device, due_at, "holds the only backup that can be replaced")
        return _choose(self.scheme_for(len(backups)), backups, time_zero)

    def _keep_fresh_copy(self, backups: list[Backup], time_zero: float, max_interval_s: float) -> Decision:
        *older, newest = backups
        stale_at = newest.time + max_interval_s
        if not any(backup.writable for backup in older):
            return Decision(newest.device, stale_at, "holds the fresh copy; no other device can be written")

        planned = self._follow_scheme(older, time_zero)
        # Another run cannot come within min_interval, so this is as near to the due time as it gets.
        if newest.time > planned.due_at - self.settings.min_interval_s / 2:
            kept = [backup for backup in backups if backup.device != planned.device]
            due_at = self._next_refresh(newest, self._follow_scheme(kept, time_zero).due_at, stale_at)
            return replace(planned, due_at=due_at, reason=f"{planned.reason}; it becomes the fresh copy")

        due_at = self._next_refresh(newest, planned.due_at, stale_at)
        if newest.writable:
            return Decision(newest.device, due_at, "holds the fresh copy; the older backups are well spread")
        stand_in = _choose(Greedy(), backups, time_zero)
        reason = f"{stand_in.reason}; the fresh copy's device is {'held' if newest.held else 'absent'}"
        return Decision(stand_in.device, due_at, reason, attach=None if newest.held else newest.device)

    def _next_refresh(self, newest: Backup, scheme_due_at: float, stale_at: float) -> float:
        if scheme_due_at <= stale_at:
            return scheme_due_at
        # Come early if that leaves room for another run at exactly the scheme's time.
        last_chance = scheme_due_at - self.settings.min_interval_s
        if newest.time + self.settings.min_interval_s <= last_chance < stale_at:
            return last_chance
        return stale_at


def _backups(history: History) -> list[Backup]:
    """Oldest first."""
    backups = [
        Backup(slot.backup_time, device, slot.present, slot.held)
        for device, slot in enumerate(history.slots)
        if slot.backup_time is not None
    ]
    return sorted(backups, key=lambda backup: backup.time)


def _choose(scheme: Scheme, backups: list[Backup], time_zero: float) -> Decision:
    """The scheme's best action among the devices that may be written."""
    newest, age_s = backups[-1], backups[-1].time - time_zero
    gaps = np.diff([time_zero, *(backup.time for backup in backups)]) / age_s
    (costs,), (steps,) = scheme.weigh(gaps[None])
    preferred: list[int] = np.argsort(costs, kind="stable").tolist()
    ideal = next((backups[rank] for rank in preferred if not backups[rank].held), newest)
    attach = None if ideal.present else ideal.device
    rank = next((rank for rank in preferred if backups[rank].writable), None)
    due_at = newest.time + float(steps[preferred[0] if rank is None else rank] - 1) * age_s
    if rank is None:
        return Decision(newest.device, due_at, "holds the newest backup; no other can be written", attach)
    reason = f"holds the {_by_age(rank)} backup, which an even spread over history can best spare"
    return Decision(backups[rank].device, due_at, reason, attach)


def _by_age(rank: int) -> str:
    place = rank + 1
    suffix = "th" if place in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(place % 10, "th")
    return f"{place}{suffix} oldest" if rank else "oldest"
