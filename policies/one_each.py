"""The rules around a policy while each device holds one backup."""

from dataclasses import replace

from policies.backups import DatedBackup, is_writable, newest_first
from policies.catalogue import make_policy
from policies.memory import Memory
from policies.model import Decision, History, Policy, PolicyError, Settings
from policies.paced import PacedPolicy
from policies.rules.absence import stand_in, with_all_present
from policies.rules.clock import ClockRules
from policies.rules.records import Records


class OneEach:
    def __init__(self, settings: Settings, k: int, memory: Memory) -> None:
        self.settings = settings
        self.k = k
        self._memory = memory
        self._policies = {k: make_policy(settings, k, memory)}
        self._clock = ClockRules(settings)
        self._records = Records(settings, (1,) * k)

    def describe(self) -> str:
        return self._policies[self.k].describe()

    def newest_time(self, history: History, now: float) -> float | None:
        dated, _ = self._clock.split(history, now)
        return dated[0].time if dated else None

    def notes(self, history: History, now: float) -> list[str]:
        notes = self._clock.notes(history, now)
        if all(slot.held for slot in history.slots):
            notes.append("every device is held, so no backup can be made")
        policy_notes = getattr(self._policies[self.k], "notes", None)
        return notes + (policy_notes(history, now) if policy_notes else [])

    def onto(self, history: History, now: float, device: int) -> Decision:
        backups = newest_first(history)
        is_refresh = bool(backups) and history.slots[device].backup_time == backups[0].time
        is_early = is_refresh and self._earliest(history, backups[0].time, now) > now
        return Decision(device, now, "it was named", advances=not is_early)

    def decide(self, history: History, now: float, by_hand: bool) -> Decision:
        decision = self._decide(history, now, by_hand)
        if not self._records.is_wanted:
            return decision
        # Which backups are records depends on the month in which the new one is made.
        guarded = self._with_records_held(history, now, now if by_hand else decision.due_at)
        return self._decide(guarded, now, by_hand)

    def _with_records_held(self, history: History, now: float, at: float) -> History:
        dated, _ = self._clock.split(history, now)
        if self._clock.cautious_until(history, dated) is not None:
            dated = dated[1:]
        devices = {dated[rank].device for rank in self._records.ranks(dated, at)}
        slots = (replace(slot, held=True) if i in devices else slot for i, slot in enumerate(history.slots))
        return replace(history, slots=tuple(slots))

    def _earliest(self, history: History, newest_time: float, now: float) -> float:
        """The first moment, from `now` on, at which a backup advances the policy."""
        return max(now, self._clock.last_advance(history, newest_time, now) + self.settings.min_interval_s)

    def _decide(self, history: History, now: float, by_hand: bool) -> Decision:
        dated, future = self._clock.split(history, now)
        if future and (decision := self._clock.replace_future_backup(history, now)):
            return decision
        earliest = self._earliest(history, dated[0].time, now) if dated else now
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

    def _rotate(self, history: History, dated: list[DatedBackup], now: float, by_hand: bool) -> Decision:
        newest = dated[0]
        if self._clock.is_jump(history, newest.time, now):
            # If the clock is wrong, the backups are as valuable as when the newest was made.
            decision = self._ask_policy(history, dated, newest.time, by_hand=False)
            return replace(decision, due_at=now, reason="the clock may have jumped; it was next in turn")
        until = self._clock.cautious_until(history, dated)
        if until is not None and is_writable(history.slots[newest.device]):
            wait_s = self.settings.max_interval_s or self.settings.min_interval_s
            due_at = now if by_hand else max(now, newest.time + wait_s)
            if due_at < until:
                return _refresh(history, newest, due_at, "the clock may have jumped")
        return self._ask_policy(history, dated, now, by_hand)

    def _ask_policy(self, history: History, dated: list[DatedBackup], now: float, by_hand: bool) -> Decision:
        """Show the policy only the devices whose backups have a believable time."""
        first = history.first_backup_time
        if len(dated) == self.k and first is not None and first <= dated[-1].time:
            return self._choose_among_present(history, dated[0].time, now, by_hand)
        devices = sorted(backup.device for backup in dated)
        first = dated[-1].time if first is None else min(first, dated[-1].time)
        slots = tuple(history.slots[device] for device in devices)
        shown = replace(history, slots=slots, first_backup_time=first)
        decision = self._choose_among_present(shown, dated[0].time, now, by_hand)
        indices = (decision.device, decision.attach, decision.spared)
        device, attach, spared = (None if index is None else devices[index] for index in indices)
        return replace(decision, device=device, attach=attach, spared=spared)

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
        earliest = self._earliest(history, last, now)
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
        advanced_at = self._clock.last_advance(history, last, now)
        if now - advanced_at >= (decision.due_at - advanced_at) / 2:
            return decision
        newest = next(i for i, slot in enumerate(history.slots) if slot.backup_time == last)
        return _refresh(history, DatedBackup(last, newest), now, "the next backup is far from due")

    def _policy_for(self, count: int) -> Policy:
        """The policy for fewer devices than k, while some are empty and absent, or dated in the future."""
        if count not in self._policies:
            try:
                self._policies[count] = make_policy(self.settings, count, self._memory)
            except PolicyError:
                # A rule or weights made for exactly k devices must not stop the backups.
                interval_s = self.settings.max_interval_s or self.settings.min_interval_s
                fallback = replace(
                    self.settings, name="greedy", objective="exposure", max_interval_s=interval_s
                )
                self._policies[count] = make_policy(fallback, count)
        return self._policies[count]


def _refresh(history: History, newest: DatedBackup, due_at: float, cause: str) -> Decision:
    """Overwrite the newest backup or nothing, so that repetition cannot flush history."""
    slot = history.slots[newest.device]
    if is_writable(slot):
        return Decision(newest.device, due_at, f"refreshes the newest backup: {cause}", advances=False)
    reason = f"{cause}, and the device with the newest backup is {'held' if slot.held else 'absent'}"
    return Decision(None, due_at, reason, None if slot.held else newest.device, advances=False)
