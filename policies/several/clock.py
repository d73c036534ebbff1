"""Which backups can be trusted to be history, when their times show that the clock is or was wrong."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

from policies.model import History, Settings
from policies.rules.clock import ClockRules
from policies.several.stock import PlacedBackup, backups_of
from policies.wording import span

_CLEAR_LEAD = 4  # Backups from a clock that was ahead lie this many times further off than they are apart.


@dataclass(frozen=True)
class Timeline:
    """All lists are newest first."""

    dated: list[PlacedBackup]  # Those that are not dated in the future.
    trusted: list[PlacedBackup]  # The history to preserve.
    misdated: list[PlacedBackup] = field(default_factory=list)  # Made while the clock was ahead.
    # While the present time is in doubt, the backups made since then displace only one another.
    doubt: str = ""
    doubtful: list[PlacedBackup] = field(default_factory=list)
    note: str = ""


class TimelineReader:
    def __init__(self, settings: Settings) -> None:
        self._clock = ClockRules(settings)
        self._interval_s = settings.max_interval_s or settings.min_interval_s

    def read(self, history: History, now: float) -> Timeline:
        dated, future = _split(history, self._clock.latest_believable(now))
        if future:
            return self._with_future(history, dated, future, now)
        if dated and self._clock.is_jump(history, dated[0].time, now):
            note = f"the newest backup seems to be {span(now - dated[0].time)} old: check the clock"
            return Timeline(dated, dated, doubt="the clock may have jumped", note=note)
        return self._after_jump(history, dated, now) or Timeline(dated, dated)

    def _with_future(
        self, history: History, dated: list[PlacedBackup], future: list[PlacedBackup], now: float
    ) -> Timeline:
        note = f"a backup is dated {span(future[0].time - now)} in the future: check the clock"
        first_future: dict[int, int] = {}
        for backup in future:
            first_future[backup.device] = min(
                backup.position, first_future.get(backup.device, backup.position)
            )
        since = [backup for backup in dated if backup.position > first_future.get(backup.device, math.inf)]
        before = [backup for backup in dated if backup.position < first_future.get(backup.device, math.inf)]
        if self._was_ahead(history, before, future, now):
            return Timeline(dated, dated, misdated=future, note=note)
        return Timeline(dated, future + before, doubt="the clock seems slow", doubtful=since, note=note)

    def _was_ahead(
        self, history: History, before: list[PlacedBackup], future: list[PlacedBackup], now: float
    ) -> bool:
        """Whether the future backups are a short episode, and not the history that a slow clock looks at."""
        first = history.first_backup_time
        if not before or (first is not None and now < first):
            return False
        if len(future) == 1:
            return True
        episode_s = future[0].time - future[-1].time + self._interval_s
        stands_apart = future[-1].time - now > _CLEAR_LEAD * episode_s
        return stands_apart and (
            len(future) < len(before) or self._clock.is_jump(history, now, future[-1].time)
        )

    def _after_jump(self, history: History, dated: list[PlacedBackup], now: float) -> Timeline | None:
        if not dated or not self._clock.is_jump(history, dated[-1].time, dated[0].time):
            return None
        for count, (newer, older) in enumerate(pairwise(dated), 1):
            until = self._clock.end_of_caution(newer.time)
            if until <= max(now, dated[0].time + self._interval_s):
                break
            if self._clock.is_jump(history, older.time, newer.time):
                note = (
                    f"two backups are {span(newer.time - older.time)} apart: in case the clock is wrong, "
                    f"those before the gap are spared for {span(until - now)}"
                )
                doubt = "the clock may have jumped"
                return Timeline(dated, dated[count:], doubt=doubt, doubtful=dated[:count], note=note)
        return None


def _split(history: History, limit: float) -> tuple[list[PlacedBackup], list[PlacedBackup]]:
    """The backups up to this time, and those after it."""
    dated, future = [], []
    for device, slot in enumerate(history.slots):
        latest = -math.inf
        for position, backup in enumerate(backups_of(slot)):
            if backup.time > limit:
                future.append(PlacedBackup(backup.time, device, position, backup.protected))
                continue
            # Order beats the clock: a backup is never older than one that was made before it.
            if backup.time > latest:
                latest = backup.time
            dated.append(PlacedBackup(latest, device, position, backup.protected))
    return sorted(dated, reverse=True), sorted(future, reverse=True)
