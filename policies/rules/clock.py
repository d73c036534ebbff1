"""What to do when the backups' times show that the clock is, or was, wrong."""

from policies.backups import DatedBackup, is_writable, newest_first
from policies.exposure.dwell import TOTAL_LOSS_HORIZONS
from policies.model import DAY_S, Decision, History, Settings
from policies.wording import span

_HARMLESS_STEP_S = 3600.0
_SHORTEST_JUMP_S = 2 * 365 * DAY_S  # A shorter gap is taken for downtime.
_CAUTION_PERIOD_S = 90 * DAY_S


class ClockRules:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._interval_s = settings.max_interval_s or settings.min_interval_s

    def split(self, history: History, now: float) -> tuple[list[DatedBackup], list[DatedBackup]]:
        """The backups with believable times, and those dated in the future. Both are newest first."""
        limit = self.latest_believable(now)
        backups = newest_first(history)
        dated = [backup for backup in backups if backup.time <= limit]
        return dated, backups[: len(backups) - len(dated)]

    def latest_believable(self, now: float) -> float:
        """A time after this one lies in the future by more than a small correction of the clock."""
        return now + min(self._settings.min_interval_s, _HARMLESS_STEP_S)

    def last_advance(self, history: History, newest_time: float, now: float) -> float:
        """The time from which `min_interval` counts, given that of the newest believable backup."""
        if history.advanced_at is None:
            return newest_time
        if history.advanced_at > self.latest_believable(now):
            # The next run must advance, or a time from a wrong clock would freeze the history.
            return newest_time - self._settings.min_interval_s
        return min(history.advanced_at, newest_time)

    def replace_future_backup(self, history: History, now: float) -> Decision | None:
        """The decision while a backup is dated in the future, or None if the policy can go on without it."""
        dated, future = self.split(history, now)
        due_at = max(now, dated[0].time + self._interval_s) if dated else now
        candidates = [backup for backup in future if is_writable(history.slots[backup.device])]
        if self._is_behind(history, dated, future, now):
            # Here the future backups are the real history: give up one device, and keep to it.
            ours = dated and (len(dated) == 1 or now - dated[0].time <= 2 * self._interval_s)
            target = dated[0] if ours or (dated and not candidates) else (candidates or future)[0]
            reason = "the clock seems slow, so only one device is used"
            if is_writable(history.slots[target.device]):
                return Decision(target.device, due_at, reason, advances=False)
            attach = None if history.slots[target.device].held else target.device
            return Decision(None, due_at, f"{reason}, and it is held or absent", attach, advances=False)
        if not candidates:
            return None
        reason = "its backup is dated in the future"
        return Decision(candidates[0].device, due_at, reason, advances=False)

    def _is_behind(
        self, history: History, dated: list[DatedBackup], future: list[DatedBackup], now: float
    ) -> bool:
        first = history.first_backup_time
        if not dated or (first is not None and now < first and len(future) >= len(dated)):
            return True
        return sum(backup.time - now < self._settings.horizon_s for backup in future) > 1

    def is_jump(self, history: History, before: float, after: float) -> bool:
        """Whether a gap is too long for any schedule or likely downtime to explain."""
        longest_s = max(_SHORTEST_JUMP_S, TOTAL_LOSS_HORIZONS * self._settings.horizon_s)
        if self._settings.max_interval_s is None and history.first_backup_time is not None:
            longest_s = max(longest_s, 2 * (before - history.first_backup_time))
        return after - before > longest_s + 4 * self._interval_s

    def cautious_until(self, history: History, dated: list[DatedBackup]) -> float | None:
        """If only the newest backup was made after a jump: when to start believing the clock."""
        if len(dated) < 2 or not self.is_jump(history, dated[1].time, dated[0].time):
            return None
        return self.end_of_caution(dated[0].time)

    def end_of_caution(self, time_after_jump: float) -> float:
        # Refreshing erases when the jump was, so the end has to be a fixed point of the calendar.
        period_s = min(_CAUTION_PERIOD_S, self._settings.horizon_s)
        return (time_after_jump // period_s + 1) * period_s

    def notes(self, history: History, now: float) -> list[str]:
        dated, future = self.split(history, now)
        if future:
            return [f"a backup is dated {span(future[0].time - now)} in the future: check the clock"]
        if dated and self.is_jump(history, dated[0].time, now):
            return [f"the newest backup seems to be {span(now - dated[0].time)} old: check the clock"]
        until = self.cautious_until(history, dated)
        if (
            until is None
            or until <= now
            or not any(is_writable(history.slots[backup.device]) for backup in dated[1:])
        ):
            return []
        return [
            f"the last two backups are {span(dated[0].time - dated[1].time)} apart: in case the clock is "
            f"wrong, only one device is used for {span(until - now)}, or until you back up to another by name"
        ]
