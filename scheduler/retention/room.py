"""Which backups must go before a new one fits, and whether that would cost too much history."""

from collections.abc import Callable, Iterable, Sequence

from policies.model import DAY_S
from scheduler.retention.inventory import KnownBackup
from scheduler.state.records import HistoryMark, RoomLog
from scheduler.stores.space import Room, Space

SURGE_PERIOD_S = 7 * DAY_S
_MOST_MARKS = 200

Shortfall = Callable[[Sequence[KnownBackup]], Room]


def shortfall(space: Space, max_size: int | None, needed: Room, given_up: Iterable[str]) -> Room:
    """What is still lacking once the backups with these ids are gone."""
    freed = space.freed_by(list(given_up))
    net = Room(needed.bytes - freed.bytes, needed.inodes - freed.inodes)
    lacking = space.free.lacking_for(net) if space.free else Room(0, 0)
    over_max_size = 0 if max_size is None else space.used_bytes + net.bytes - max_size
    return Room(max(lacking.bytes, over_max_size), lacking.inodes)


def choose_to_give_up(candidates: Iterable[KnownBackup], lacking: Shortfall) -> list[KnownBackup]:
    """Take candidates in turn until the run fits. If it never does, all of them are returned."""
    chosen: list[KnownBackup] = []
    for candidate in candidates:
        chosen.append(candidate)
        if not any(lacking(chosen)):
            break
    else:
        return chosen
    for candidate in reversed(chosen[:-1]):  # A later choice may have made an earlier one needless.
        if not any(lacking(others := [other for other in chosen if other != candidate])):
            chosen = others
    return chosen


def describe_surge(log: RoomLog, before: HistoryMark, after: HistoryMark, interval_s: float) -> str | None:
    """How making room would flush the history, if it would. `before` tells how things stand now."""
    recent = [before, *_recent(log.marks, after.time)]
    most = max(mark.backups for mark in recent)
    if 2 * after.backups <= most:
        return f"leave {after.backups} of the {most} backups that it has lately held"
    least_s = min(mark.expected_loss_s for mark in recent)
    # A loss of minutes may double without harm.
    if after.expected_loss_s > max(2 * least_s, least_s + interval_s):
        return "more than double the expected loss"
    return None


def with_mark(log: RoomLog, mark: HistoryMark, made_room: bool) -> RoomLog:
    """Earlier marks are kept while they are recent, and better than the new one in some way."""
    better = [
        old
        for old in _recent(log.marks, mark.time)
        if old.backups > mark.backups or old.expected_loss_s < mark.expected_loss_s
    ]
    return RoomLog((*better[:_MOST_MARKS], mark), mark.time if made_room else log.made_room_at)


def _recent(marks: Iterable[HistoryMark], now: float) -> list[HistoryMark]:
    return [mark for mark in marks if 0 <= now - mark.time <= SURGE_PERIOD_S]
