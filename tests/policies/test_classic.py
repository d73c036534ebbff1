from datetime import UTC, datetime

import pytest

from policies.classic.calendar import RULES, kept_by
from policies.comparison import try_out
from policies.model import DAY_S, Keep
from policies.planner import Planner
from policies.simulation import START
from tests.policies.histories import NOW, aged, daily, run, settled


def test_round_robin_takes_the_oldest_that_is_not_held():
    _, _, made = run(Planner(daily("round-robin"), 4), aged(3, 9, 1, 5, held=[1]), NOW, 4)
    assert [decision.device for decision in made] == [3, 0, 2, 3]


def test_hanoi_follows_the_ruler_sequence():
    _, _, made = run(*settled(daily("hanoi"), 4, count=8), 16)
    assert [decision.device for decision in made] == [0, 1, 0, 2, 0, 1, 0, 3] * 2


def test_greedy_takes_the_backup_between_close_neighbours():
    decision = Planner(daily("greedy"), 5).next_backup(aged(5, 60, 61, 63, 190), NOW)
    assert decision.device == 2
    assert decision.reason == "its backup, 61 days old, is the least useful"


def test_calendar_keeps_the_last_of_each_period_without_counting_one_twice():
    _, history, now = settled(daily("calendar", keep=Keep(2, 2, 2, 1)), 7, count=440)
    times = sorted((slot.backup_time for slot in history.slots), reverse=True)
    kept = kept_by(times, Keep(2, 2, 2, 1))
    assert [(f"{datetime.fromtimestamp(times[i], UTC):%F}", RULES[kept[i]]) for i in sorted(kept)] == [
        ("2025-03-15", "daily"),
        ("2025-03-14", "daily"),
        ("2025-03-09", "weekly"),
        ("2025-03-02", "weekly"),
        ("2025-02-28", "monthly"),
        ("2025-01-31", "monthly"),
        ("2024-12-31", "yearly"),
    ]
    assert now == times[0]


def test_calendar_keeps_the_first_backup_until_a_year_has_ended():
    _, history, _ = settled(daily("calendar", keep=Keep(daily=2, yearly=1)), 3, count=300)
    assert min(slot.backup_time for slot in history.slots) == START


@pytest.mark.parametrize("rival", [Keep(8, 0, 0, 0), Keep(2, 2, 3, 1), Keep(0, 1, 7, 0), Keep(0, 1, 6, 1)])
def test_the_default_split_beats_other_splits(rival):
    best, other = (try_out(daily("calendar", keep=keep), 8, 1825 * DAY_S) for keep in (None, rival))
    assert best.score.loss_s < other.score.loss_s
