"""`also_keep`."""

from datetime import UTC, datetime

import pytest

from policies.model import DAY_S, AlsoKeep, Settings
from policies.planner import Planner
from policies.simulation import START, after_backup, empty_history, only_attached
from tests.policies.histories import NOW, daily, holding, planner_for, run, settled_on, times_in


def days_in(history):
    return {f"{datetime.fromtimestamp(time, UTC):%F}" for time in times_in(history)}


@pytest.mark.parametrize("name", ["learned", "round-robin"])
@pytest.mark.parametrize("capacities", [(9,), (5, 5), (1, 9), (1,) * 9])
def test_the_start_of_each_month_and_year_outlives_the_horizon(name, capacities):
    settings = daily(
        name, horizon_s=20 * DAY_S, typical_dwell_s=DAY_S, also_keep=AlsoKeep(monthly=4, yearly=2)
    )
    _, history, _ = settled_on(settings, capacities, count=530)
    starts = {"2024-01", "2025-01", "2025-03", "2025-04", "2025-05", "2025-06"}
    # The device with one place takes no records, so the next backup on the other one may serve.
    assert {day[:7] for day in days_in(history) if day[8:] <= "05"} >= starts
    assert not any("2024-02" <= day < "2025" or day.startswith("2025-02") for day in days_in(history))


def test_making_room_leaves_the_records_out():
    planner, history, now = settled_on(daily(also_keep=AlsoKeep(monthly=3)), (8,), count=100)
    order = planner.missed_least(history, now + DAY_S, 0)
    left = [backup.time for position, backup in enumerate(history.slots[0].backups) if position not in order]
    assert [f"{datetime.fromtimestamp(time, UTC):%F}" for time in left] == [
        "2024-02-01",
        "2024-03-01",
        "2024-04-01",
    ]


def test_a_record_that_was_just_made_can_be_refreshed():
    settings = Settings("greedy", also_keep=AlsoKeep(monthly=2))
    planner, history, now = settled_on(settings, (4,), count=32)
    assert max(days_in(history)) == "2024-02-01"
    after = after_backup(history, planner.backup_now(history, now + 60))
    assert times_in(after) ^ times_in(history) == {now, now + 60}


def test_a_jump_of_the_clock_expires_no_record():
    planner, history, now = settled_on(daily(also_keep=AlsoKeep(monthly=3)), (5,), count=100)
    after, _, _ = run(planner, history, now + 7000 * DAY_S, 10)
    assert days_in(after) >= {"2024-02-01", "2024-03-01", "2024-04-01"}


@pytest.mark.parametrize(
    ("name", "capacities", "also_keep", "swap_days"),
    [
        ("learned", (7, 3, 5), AlsoKeep(monthly=7, yearly=2), 0),
        ("greedy", (2, 6), AlsoKeep(monthly=6), 0),
        ("greedy", (3, 3), AlsoKeep(monthly=3, yearly=1), 0),
        ("greedy", (3, 4), AlsoKeep(monthly=3, yearly=2), 7),
    ],
)
def test_no_month_goes_without_its_record_when_a_device_has_no_place(name, capacities, also_keep, swap_days):
    settings = Settings(name, "exposure", 2 * DAY_S, 4 * DAY_S, also_keep=also_keep)
    planner = Planner(settings, len(capacities), capacities)
    history, now, months = empty_history(planner), START, set()
    while now < START + 540 * DAY_S:
        if swap_days:
            history = only_attached(history, int((now - START) // (swap_days * DAY_S)) % len(capacities))
        history, now, _ = run(planner, history, now, 1)
        kept = {day[:7] for day in days_in(history)}
        months |= kept
        assert kept >= set(sorted(months)[-also_keep.monthly :])


def test_a_new_years_record_takes_no_place_from_a_months():
    new_year = (NOW - datetime(2026, 1, 1, 12, tzinfo=UTC).timestamp()) / DAY_S
    november, december = new_year + 61, new_year + 31
    history = holding((3, november, december, new_year), (3, new_year - 1), absent=[1])
    planner = planner_for(daily("round-robin", also_keep=AlsoKeep(monthly=3, yearly=1)), history)
    assert planner.backup_now(history, NOW - (new_year - 2) * DAY_S).drops == (2,)


def test_a_record_that_has_no_place_on_the_attached_disk_is_asked_for():
    history = holding((2, 40, 1), (3, 70), absent=[1])
    planner = planner_for(daily(also_keep=AlsoKeep(monthly=3)), history)
    (note,) = planner.notes(history, NOW)
    assert "also_keep: attach another" in note
    assert planner.notes(only_attached(history, 1), NOW) == []


def test_records_that_fill_a_device_together_with_holds_are_named_as_the_cause():
    history = holding((3, 70, 40, 39), protected=[39])
    planner = planner_for(daily(also_keep=AlsoKeep(monthly=2)), history)
    decision = planner.next_backup(history, NOW)
    assert decision.device is None
    assert "also_keep" in decision.reason
    assert "also_keep, so no backup can be made" in planner.notes(history, NOW)[0]
