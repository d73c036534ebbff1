"""What to do when the backups' times show that the clock is, or was, wrong."""

from policies.backups import Backup, is_writable, newest_first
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

    def split(self, history: History, now: float) -> tuple[list[Backup], list[Backup]]:
        """The backups with believable times, and those dated in the future. Both are newest first."""
        limit = now + min(self._settings.min_interval_s, _HARMLESS_STEP_S)
        backups = newest_first(history)
        return [it for it in backups if it.time <= limit], [it for it in backups if it.time > limit]

    def replace_future_backup(self, history: History, now: float) -> Decision | None:
        """The decision while a backup is dated in the future, or None if the policy can go on without it."""
        dated, future = self.split(history, now)
        due_at = max(now, dated[0].time + self._interval_s) if dated else now
        candidates = [it for it in future if is_writable(history.slots[it.device])]
        if self._is_behind(history, dated, future, now):
            # Here the future backups are the real history: give up one device, and keep to it.
            ours = dated and (len(dated) == 1 or now - dated[0].time <= 2 * self._interval_s)
            target = dated[0] if ours or (dated and not candidates) else (candidates or future)[0]
            reason = "the clock seems to be behind the backups, so only one device is used"
            if is_writable(history.slots[target.device]):
                return Decision(target.device, due_at, reason, advances=False)
            attach = None if history.slots[target.device].held else target.device
            return Decision(None, due_at, f"{reason}, and it is held or absent", attach, advances=False)
        if not candidates:
            return None
        reason = "its backup is dated in the future, so the clock was wrong when it was made"
        return Decision(candidates[0].device, due_at, reason, advances=False)

    def _is_behind(self, history: History, dated: list[Backup], future: list[Backup], now: float) -> bool:
        first = history.first_backup_time
        if not dated or (first is not None and now < first and len(future) >= len(dated)):
            return True
        return sum(it.time - now < self._settings.horizon_s for it in future) > 1

    def is_jump(self, history: History, before: float, after: float) -> bool:
        """Whether a gap is too long for any schedule or likely downtime to explain."""
        longest_s = max(_SHORTEST_JUMP_S, TOTAL_LOSS_HORIZONS * self._settings.horizon_s)
        if self._settings.max_interval_s is None and history.first_backup_time is not None:
            longest_s = max(longest_s, 2 * (before - history.first_backup_time))
        return after - before > longest_s + 4 * self._interval_s

    def cautious_until(self, history: History, dated: list[Backup]) -> float | None:
        """If only the newest backup was made after a jump: when to start believing the clock."""
        if len(dated) < 2 or not self.is_jump(history, dated[1].time, dated[0].time):
            return None
        # Refreshing erases when the jump was, so the end has to be a fixed point of the calendar.
        period_s = min(_CAUTION_PERIOD_S, self._settings.horizon_s)
        return (dated[0].time // period_s + 1) * period_s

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
            or not any(is_writable(history.slots[it.device]) for it in dated[1:])
        ):
            return []
        return [
            f"the last two backups are {span(dated[0].time - dated[1].time)} apart: in case the clock is "
            f"wrong, only one device is used for {span(until - now)}, or until you back up to another by name"
        ]
