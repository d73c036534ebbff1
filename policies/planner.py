"""A policy, inside the rules that all policies share. The daemon, `plan` and `simulate` all ask this."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from policies.catalogue import check_settings
from policies.memory import NO_MEMORY, Memory
from policies.model import Decision, History, PolicyError, Settings
from policies.rules.clock import ClockRules

if TYPE_CHECKING:
    from policies.one_each import OneEach
    from policies.several.rules import SeveralEach


class Planner:
    """Stateless: the same history and time always give the same answer.

    `capacities` holds the most backups for each of the k devices; None means one on each. Settings that
    cannot work raise a PolicyError. A `memory` saves time, and changes no answer.
    """

    def __init__(
        self, settings: Settings, k: int, capacities: Sequence[int] | None = None, memory: Memory = NO_MEMORY
    ) -> None:
        check_settings(settings, k, capacities)
        self.settings = settings
        self.k = k
        self.capacities = (1,) * k if capacities is None else tuple(capacities)
        self._memory = memory
        self._usual_rules = self._one_each if max(self.capacities) == 1 else self._several_each
        self._clock = ClockRules(settings)
        self._hours = None
        if settings.window:
            from policies.rules.window import OpeningHours

            self._hours = OpeningHours(settings.window)

    def describe(self) -> str:
        return self._usual_rules.describe()

    def next_backup(self, history: History, now: float) -> Decision:
        """The next scheduled backup, due at `now` or later. Its time stays put until it has come."""
        rules = self._rules_for(history)
        decision = rules.decide(history, now, by_hand=False)
        if self._hours is None:
            return decision
        due_at = decision.due_at
        newest_time = rules.newest_time(history, now)
        if newest_time is not None and due_at > now:
            earliest = self._clock.last_advance(history, newest_time, now) + self.settings.min_interval_s
            latest = newest_time + (self.settings.max_interval_s or math.inf)
            due_at = self._hours.place(due_at, earliest, latest)
        due_at = self._hours.next_open(max(due_at, now))
        if due_at > decision.due_at:
            decision = rules.decide(history, due_at, by_hand=False)
        return replace(decision, due_at=due_at)

    def backup_now(self, history: History, now: float) -> Decision:
        """The device for a backup started by hand, whatever the schedule and its window say."""
        return replace(self._rules_for(history).decide(history, now, by_hand=True), due_at=now)

    def backup_onto(self, history: History, now: float, device: int) -> Decision:
        """A backup on the device that the user named, be it present or not.

        The caller must refuse it if the device is held, or is full and `drops` is empty.
        """
        return self._rules_for(history).onto(history, now, device)

    def missed_least(self, history: History, now: float, device: int) -> list[int]:
        """The order in which to drop a device's backups to make room for one that is made there at `now`.

        These are indices into its `backups`. Protected backups and those of `also_keep` are left out.
        """
        self._check(history)
        return self._several_each.missed_least(history, now, device)

    def notes(self, history: History, now: float) -> list[str]:
        """What `status` and `check` should tell the user about this schedule."""
        return self._rules_for(history).notes(history, now)

    @cached_property
    def _one_each(self) -> "OneEach":
        from policies.one_each import OneEach

        return OneEach(self.settings, self.k, self._memory)

    @cached_property
    def _several_each(self) -> "SeveralEach":
        from policies.several.rules import SeveralEach

        return SeveralEach(self.settings, self.capacities, self._memory)

    def _rules_for(self, history: History) -> "OneEach | SeveralEach":
        """A device may hold more than its capacity of one for a while, if `max_backups` was lowered."""
        self._check(history)
        holds_several = any(len(slot.backups) > 1 for slot in history.slots)
        return self._several_each if holds_several else self._usual_rules

    def _check(self, history: History) -> None:
        if len(history.slots) != self.k:
            raise PolicyError(f"the history has {len(history.slots)} devices, but the planner has {self.k}")
