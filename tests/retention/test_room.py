"""The arithmetic of making room."""

import pytest

from policies.model import DAY_S
from scheduler.retention.room import choose_to_give_up, describe_surge, shortfall, with_mark
from scheduler.state.records import HistoryMark, RoomLog
from scheduler.stores.space import FreeSpace, Room, Share, Space

SHARES = (Share(frozenset("a"), 0, Room(100, 3)), Share(frozenset("ab"), 0, Room(900, 7)))
NOW = 100 * DAY_S
WEEK_S = 7 * DAY_S


@pytest.mark.parametrize(("given_up", "lacking"), [("", 300), ("a", 200), ("b", 300), ("ab", 0)])
def test_max_size_counts_what_only_the_dropped_backups_hold_as_free(given_up, lacking):
    assert shortfall(Space(SHARES, None), 1200, Room(500, 5), given_up) == Room(lacking, 0)


def test_nothing_is_lacking_where_no_bound_is_known():
    assert shortfall(Space(SHARES, None), None, Room(10**15, 10**9), []) == Room(0, 0)


@pytest.mark.parametrize(("disk", "reserve"), [(10**6, 256_000), (10**9, 10**7), (10**13, 10**9)])
def test_a_hundredth_of_the_disk_stays_free_within_bounds(disk, reserve):
    space = Space(SHARES, FreeSpace(1000, disk, None))
    assert shortfall(space, None, Room(5000, 5), "a") == Room(3900 + reserve, 0)


@pytest.mark.parametrize(("max_size", "lacking"), [(1100, 400), (1490, 50)])
def test_the_tighter_of_the_disk_and_max_size_decides(max_size, lacking):
    space = Space(SHARES, FreeSpace(256_450, 10**6, None))
    assert shortfall(space, max_size, Room(500, 5), []).bytes == lacking


@pytest.mark.parametrize(("free", "lacking"), [(0, 49), (48, 1), (49, 0), (1000, 0)])
def test_inodes_have_a_reserve_too(free, lacking):
    assert shortfall(Space(SHARES, FreeSpace(10**9, 10**9, free)), None, Room(1, 20), "a") == Room(0, lacking)


@pytest.mark.parametrize(
    ("sizes", "needed", "chosen"),
    [
        ([5, 6, 7], 5, [5]),
        ([5, 6, 20], 11, [5, 6]),
        ([1, 2, 9], 9, [9]),
        ([2, 3, 9], 11, [2, 9]),  # Either would do, and the first is missed less.
        ([1, 2, 3], 7, [1, 2, 3]),
        ([], 1, []),
    ],
)
def test_backups_are_given_up_in_turn_and_none_needlessly(sizes, needed, chosen):
    assert choose_to_give_up(sizes, lambda gone: Room(max(0, needed - sum(gone)), 0)) == chosen
    assert choose_to_give_up(sizes, lambda gone: Room(0, max(0, needed - sum(gone)))) == chosen


def surge(before, after, *marks):
    """`before` and `after` are each a number of backups and an expected loss."""
    return describe_surge(RoomLog(marks), HistoryMark(NOW, *before), HistoryMark(NOW, *after), interval_s=10)


def test_halving_the_backups_is_a_surge():
    assert surge((10, 50), (6, 50)) is None
    assert surge((10, 50), (5, 50)) == "leave 5 of the 10 backups that it has lately held"
    assert surge((10, 50), (2, 50)) == "leave 2 of the 10 backups that it has lately held"


@pytest.mark.parametrize(("loss_s", "most_s"), [(50, 100), (2, 12)])
def test_the_expected_loss_may_double_or_grow_by_one_interval(loss_s, most_s):
    assert surge((10, loss_s), (10, most_s)) is None
    assert surge((10, loss_s), (10, most_s + 1)) == "more than double the expected loss"


@pytest.mark.parametrize(
    ("age_s", "counts"), [(-1, False), (0, True), (WEEK_S, True), (WEEK_S + 1, False), (NOW / 2, False)]
)
@pytest.mark.parametrize("best", [(12, 50), (7, 20)])
def test_a_surge_is_measured_against_the_best_of_the_last_week(best, age_s, counts):
    assert bool(surge((7, 50), (6, 50), HistoryMark(NOW - age_s, *best))) == counts


def test_the_log_keeps_only_recent_marks_that_are_better_in_some_way():
    stale, new = HistoryMark(NOW - WEEK_S - 1, 9, 1), HistoryMark(NOW, 5, 50)
    more, safer, equal, worse = (HistoryMark(NOW - 1, *mark) for mark in [(6, 60), (4, 40), (5, 50), (4, 60)])
    log = with_mark(RoomLog((stale, more, safer, equal, worse)), new, made_room=False)
    assert log.marks == (more, safer, new)


def test_the_log_remembers_when_room_was_last_made():
    log, mark = RoomLog(made_room_at=5), HistoryMark(NOW, 5, 50)
    assert [with_mark(log, mark, made_room).made_room_at for made_room in (False, True)] == [5, NOW]
