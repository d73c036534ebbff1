import random
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from policies.backups import Backup
from policies.comparison import try_out
from policies.exposure.score import score_schedule
from policies.model import DAY_S, History, PolicyError, Settings, Slot, Window
from policies.planner import Planner
from policies.simulation import START, after_backup, forecast
from tests.policies.histories import (
    EVERY_POLICY,
    EXPOSURE_POLICIES,
    NOW,
    aged,
    by_age,
    daily,
    label,
    run,
    settled,
)

YEARS_19 = 19 * 365 * DAY_S
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize("settings", EVERY_POLICY[:-1], ids=label)
def test_a_clock_that_jumps_ahead_and_back_uses_one_device(settings):
    planner, before, now = settled(settings, 6)
    assert "check the clock" in planner.notes(before, now + YEARS_19)[0]
    history, _, ahead = run(planner, before, now + YEARS_19, 10)
    (used,) = {decision.device for decision in ahead}

    now += 10 * DAY_S
    assert "in the future" in planner.notes(history, now)[0]
    history, now, (back,) = run(planner, history, now, 1)
    assert (back.device, back.due_at) == (used, now)
    assert sum(old != new for old, new in zip(before.slots, history.slots, strict=True)) == 1
    assert planner.next_backup(history, now).due_at <= now + DAY_S
    assert not any("clock" in note for note in planner.notes(history, now))


def test_a_clock_that_stays_ahead_is_believed_in_the_end():
    planner, history, now = settled(daily(), 6)
    _, _, made = run(planner, history, now + YEARS_19, 100)
    assert len({decision.device for decision in made}) > 1


@pytest.mark.parametrize("name", EXPOSURE_POLICIES)
@pytest.mark.parametrize("k", [2, 6])
def test_a_clock_that_is_years_behind_uses_one_device(name, k):
    planner, history, now = settled(daily(name), k)
    _, _, made = run(planner, history, now - YEARS_19, 30)
    assert {decision.device for decision in made} == {by_age(history)[0]}
    assert [later.due_at - earlier.due_at for earlier, later in pairwise(made)] == [DAY_S] * 29


def test_a_small_step_back_changes_nothing():
    planner, history = Planner(daily(), 3), aged(0, 20, 100)
    assert planner.next_backup(history, NOW - 30) == planner.next_backup(history, NOW)


def test_a_future_backup_that_is_absent_does_not_stop_the_schedule():
    decision = Planner(daily("round-robin"), 3).next_backup(aged(-7000, 0, 5, absent=[0]), NOW)
    assert (decision.device, decision.due_at) == (2, NOW + DAY_S)


@pytest.mark.parametrize("name", ["learned", "greedy"])
def test_downtime_spares_the_last_backup_before_it_and_the_horizon(name):
    planner, history, now = settled(daily(name), 8)
    after, now, _ = run(planner, history, now + 60 * DAY_S, 10)
    last = by_age(history)[0]
    assert after.slots[last] == history.slots[last]
    assert now - after.slots[by_age(after)[-1]].backup_time >= 180 * DAY_S


@pytest.mark.parametrize("name", ["learned", "greedy", "round-robin"])
def test_of_equal_backups_the_same_one_is_always_taken(name):
    assert Planner(daily(name), 4).next_backup(aged(1, 50, 50, 50), NOW).device in (1, 2)


@pytest.mark.parametrize("name", EXPOSURE_POLICIES)
def test_ten_minutes_of_jitter_protect_about_as_well(name):
    settings, duration_s, rng = Settings(name), 1500 * DAY_S, random.Random(1)
    punctual = try_out(settings, 8, duration_s)
    planner, history, backups = Planner(settings, 8), History((Slot(),) * 8), []
    for day in range(1500):
        # At midnight, where jitter moves a backup from one calendar day to another.
        decision = planner.backup_now(history, START + (day + 0.5) * DAY_S + rng.uniform(-600, 600))
        history = after_backup(history, decision)
        backups.append(Backup(decision.due_at - START, decision.device))
    jittered = score_schedule(backups, punctual.dwell, 600 * DAY_S, duration_s)
    assert jittered.loss_s == pytest.approx(punctual.score.loss_s, rel=0.08)


def berlin(text):
    return datetime.fromisoformat(text).replace(tzinfo=BERLIN).timestamp()


def planned(window, last, count=1, now=None, **changes):
    """The local times of the backups that follow one made at `last`."""
    history = History((Slot(berlin(last)), Slot(berlin(last) - 30 * DAY_S)))
    planner = Planner(Settings("greedy", window=window, **changes), 2)
    decisions = forecast(planner, history, berlin(now or last), count)
    return [datetime.fromtimestamp(step.due_at, BERLIN).strftime("%a %H:%M") for step in decisions]


NIGHTS = Window(22 * 60, 6 * 60, time_zone="Europe/Berlin")


@pytest.mark.parametrize(
    ("last", "changes", "expected"),
    [
        ("2026-06-01 23:00", {}, "Tue 23:00"),
        ("2026-06-01 12:00", {}, "Tue 05:55"),  # The last moment that keeps within max_interval.
        ("2026-06-01 05:58", {}, "Tue 05:55"),  # Lateness does not creep out of the window.
        ("2026-06-01 20:00", {}, "Tue 22:00"),  # 05:55 would be sooner than min_interval.
        ("2026-06-01 12:00", {"min_interval_s": DAY_S}, "Tue 22:00"),
        ("2026-06-01 12:00", {"now": "2026-06-02 05:57"}, "Tue 05:57"),
        ("2026-06-01 12:00", {"now": "2026-06-02 06:00"}, "Tue 22:00"),
        ("2026-06-01 23:00", {"now": "2026-06-20 09:00"}, "Sat 22:00"),
    ],
)
def test_a_backup_is_placed_inside_the_window(last, changes, expected):
    assert planned(NIGHTS, last, **changes) == [expected]


def test_a_night_belongs_to_the_weekday_on_which_it_starts():
    weeknights = Window(22 * 60, 6 * 60, frozenset(range(5)), "Europe/Berlin")
    assert planned(weeknights, "2026-06-05 01:00", 3) == ["Sat 01:00", "Mon 22:00", "Tue 22:00"]


@pytest.mark.parametrize("saturday", ["2026-03-28", "2026-10-24"])
@pytest.mark.parametrize("minutes", [(120, 180), (150, 165), (150, 195), (60, 150)])
def test_daylight_saving_neither_skips_nor_doubles_a_run(saturday, minutes):
    window = Window(*minutes, time_zone="Europe/Berlin")
    times = planned(window, f"{saturday} 0{minutes[0] // 60}:{minutes[0] % 60:02}", 3)
    assert [time[:3] for time in times] == ["Sun", "Mon", "Tue"]


def test_a_manual_run_ignores_the_window_but_the_first_scheduled_one_waits_for_it():
    planner, empty, noon = Planner(Settings(window=NIGHTS), 2), aged(None, None), berlin("2026-06-01 12:00")
    assert planner.backup_now(empty, noon).due_at == noon
    assert planner.next_backup(empty, noon).due_at == berlin("2026-06-01 22:00")


@pytest.mark.parametrize(
    ("window", "message"),
    [
        (Window(time_zone="Mars/Olympus"), "unknown time zone"),
        (Window(weekdays=frozenset()), "no valid weekday"),
        (Window(start_minute=2000), "between 00:00 and 24:00"),
    ],
)
def test_an_impossible_window_is_refused(window, message):
    with pytest.raises(PolicyError, match=message):
        Planner(Settings(window=window), 2)
