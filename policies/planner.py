"""A policy, inside the rules that all policies share. The daemon, `plan` and `simulate` all ask this."""

import math
from dataclasses import replace

from policies.backups import Backup, is_writable
from policies.catalogue import check_settings, make_policy
from policies.model import Decision, History, Policy, PolicyError, Settings
from policies.paced import PacedPolicy
from policies.rules.absence import stand_in, with_all_present
from policies.rules.clock import ClockRules


class Planner:
    """Stateless: the same history and time always give the same answer."""

    def __init__(self, settings: Settings, k: int) -> None:
        check_settings(settings, k)
        self.settings = settings
        self.k = k
        self._policies = {k: make_policy(settings, k)}
        self._clock = ClockRules(settings)
        self._hours = None
        if settings.window:
            from policies.rules.window import OpeningHours

            self._hours = OpeningHours(settings.window)

    def describe(self) -> str:
        return self._policies[self.k].describe()

    def next_backup(self, history: History, now: float) -> Decision:
        """The next scheduled backup, due at `now` or later. Its time stays put until it has come."""
        decision = self._decide(history, now, by_hand=False)
        if self._hours is None:
            return decision
        due_at = decision.due_at
        dated, _ = self._clock.split(history, now)
        if dated and due_at > now:
            earliest = dated[0].time + self.settings.min_interval_s
            latest = dated[0].time + (self.settings.max_interval_s or math.inf)
            due_at = self._hours.place(due_at, earliest, latest)
        due_at = self._hours.next_open(max(due_at, now))
        if due_at > decision.due_at:
            decision = self._decide(history, due_at, by_hand=False)
        return replace(decision, due_at=due_at)

    def backup_now(self, history: History, now: float) -> Decision:
        """The device for a backup started by hand, whatever the schedule and its window say."""
        return replace(self._decide(history, now, by_hand=True), due_at=now)

    def notes(self, history: History, now: float) -> list[str]:
        """What `status` and `check` should tell the user about this schedule."""
        notes = self._clock.notes(history, now)
        if all(slot.held for slot in history.slots):
            notes.append("every device is held, so no backup can be made")
        policy_notes = getattr(self._policies[self.k], "notes", None)
        return notes + (policy_notes(history, now) if policy_notes else [])

    def _decide(self, history: History, now: float, by_hand: bool) -> Decision:
        if len(history.slots) != self.k:
            raise PolicyError(f"the history has {len(history.slots)} devices, but the planner has {self.k}")
        dated, future = self._clock.split(history, now)
        if future and (decision := self._clock.replace_future_backup(history, now)):
            return decision
        earliest = max(now, dated[0].time + self.settings.min_interval_s) if dated else now
        empty = [i for i, slot in enumerate(history.slots) if slot.backup_time is None and not slot.held]
        for device in empty:
            if history.slots[device].present:
                return Decision(device, earliest, "it is empty")
        if all(history.slots[backup.device].held for backup in dated):
            reason = "every device is held or absent"
            decision = Decision(None, earliest, reason, advances=False)
        elif by_hand and earliest > now:
            decision = _refresh(history, dated[0], now, "min_interval has not passed")
        else:
            decision = self._rotate(history, dated, now, by_hand)
        return replace(decision, attach=empty[0]) if empty else decision

    def _rotate(self, history: History, dated: list[Backup], now: float, by_hand: bool) -> Decision:
        newest = dated[0]
        if self._clock.is_jump(history, newest.time, now):
            # If the clock is wrong, the backups are as valuable as when the newest was made.
            decision = self._ask_policy(history, dated, newest.time, by_hand=False)
            return replace(decision, due_at=now, reason="the clock seems to have jumped: it was next in turn")
        until = self._clock.cautious_until(history, dated)
        if until is not None and is_writable(history.slots[newest.device]):
            wait_s = self.settings.max_interval_s or self.settings.min_interval_s
            due_at = now if by_hand else max(now, newest.time + wait_s)
            if due_at < until:
                return _refresh(history, newest, due_at, "the clock may have jumped")
        return self._ask_policy(history, dated, now, by_hand)

    def _ask_policy(self, history: History, dated: list[Backup], now: float, by_hand: bool) -> Decision:
        """Show the policy only the devices whose backups have a believable time."""
        first = history.first_backup_time
        if len(dated) == self.k and first is not None and first <= dated[-1].time:
            return self._choose_among_present(history, dated[0].time, now, by_hand)
        devices = sorted(backup.device for backup in dated)
        first = dated[-1].time if first is None else min(first, dated[-1].time)
        shown = History(tuple(history.slots[device] for device in devices), first, history.backup_count)
        decision = self._choose_among_present(shown, dated[0].time, now, by_hand)
        device, attach = (None if i is None else devices[i] for i in (decision.device, decision.attach))
        return replace(decision, device=device, attach=attach)

    def _choose_among_present(self, history: History, last: float, now: float, by_hand: bool) -> Decision:
        if all(slot.present for slot in history.slots):
            return self._choose(history, last, now, by_hand)
        wanted = self._choose(with_all_present(history), last, now, by_hand)
        if wanted.device is None or history.slots[wanted.device].present:
            return wanted
        if not any(map(is_writable, history.slots)):
            return Decision(None, wanted.due_at, "every device is held or absent", wanted.device, False)
        offered = self._choose(history, last, now, by_hand)
        return stand_in(self.settings, history, wanted, offered if offered.device is not None else wanted)

    def _choose(self, history: History, last: float, now: float, by_hand: bool) -> Decision:
        earliest = max(now, last + self.settings.min_interval_s)
        if len(history.slots) == 1:
            due_at = max(earliest, last + (self.settings.max_interval_s or 0.0))
            return Decision(0, due_at, "it is the only device that can be used")
        policy = self._policy_for(len(history.slots))
        decision = policy.decide(history, now)
        if decision.due_at < earliest:
            return replace(decision, due_at=earliest)
        if not by_hand or decision.due_at <= now:
            return decision
        if isinstance(policy, PacedPolicy):
            return policy.choose(history, now)
        if now - last >= (decision.due_at - last) / 2:
            return decision
        newest = next(i for i, slot in enumerate(history.slots) if slot.backup_time == last)
        return _refresh(history, Backup(last, newest), now, "the next backup is far from due")

    def _policy_for(self, count: int) -> Policy:
        """The policy for fewer devices than k, while some are empty and absent, or dated in the future."""
        if count not in self._policies:
            try:
                self._policies[count] = make_policy(self.settings, count)
            except PolicyError:
                # A rule or weights made for exactly k devices must not stop the backups.
                interval_s = self.settings.max_interval_s or self.settings.min_interval_s
                fallback = replace(
                    self.settings, name="greedy", objective="exposure", max_interval_s=interval_s
                )
                self._policies[count] = make_policy(fallback, count)
        return self._policies[count]


def _refresh(history: History, newest: Backup, due_at: float, cause: str) -> Decision:
    """Overwrite the newest backup or nothing, so that repetition cannot flush history."""
    slot = history.slots[newest.device]
    if is_writable(slot):
        return Decision(newest.device, due_at, f"refreshes the newest backup: {cause}", advances=False)
    reason = f"{cause}, and the device with the newest backup is {'held' if slot.held else 'absent'}"
    return Decision(None, due_at, reason, None if slot.held else newest.device, advances=False)
