"""A wrong clock must not flush the history of devices that hold several backups."""

from itertools import pairwise

import pytest

from policies.model import DAY_S
from tests.policies.histories import (
    EVERY_POLICY,
    NOW,
    daily,
    holding,
    label,
    planner_for,
    run,
    settled_on,
    times_in,
)

YEARS_19 = 19 * 365 * DAY_S
every_paced_policy = pytest.mark.parametrize("settings", EVERY_POLICY[:-1], ids=label)
valuing_policies = pytest.mark.parametrize("name", ["learned", "greedy"])


@every_paced_policy
@pytest.mark.parametrize("capacities", [(8,), (4, 4)])
def test_a_jump_ahead_and_back_costs_one_backup(settings, capacities):
    planner, before, now = settled_on(settings, capacities, count=60)
    assert "check the clock" in planner.notes(before, now + YEARS_19)[0]
    history, ahead, _ = run(planner, before, now + YEARS_19, 10)
    assert "in case the clock is wrong" in planner.notes(history, ahead)[0]

    now += 10 * DAY_S
    assert "in the future" in planner.notes(history, now)[0]
    history, now, _ = run(planner, history, now, 1)
    assert len(times_in(before) - times_in(history)) == 1
    assert max(times_in(history)) == now
    assert not any("clock" in note for note in planner.notes(history, now))


@valuing_policies
def test_backups_that_filled_the_room_during_a_jump_go_first_afterwards(name):
    before = holding((8, 90, 30, 7, 0))
    planner = planner_for(daily(name), before)
    history, _, _ = run(planner, before, NOW + YEARS_19, 10)
    history, now, _ = run(planner, history, NOW + 10 * DAY_S, 4)
    assert times_in(before) <= times_in(history)
    assert max(times_in(history)) == now


def test_a_clock_that_stays_ahead_is_believed_in_the_end():
    planner, history, now = settled_on(daily(), (4, 4))
    after, _, _ = run(planner, history, now + YEARS_19, 120)
    assert sum(time > now for time in times_in(after)) >= 5


@every_paced_policy
@pytest.mark.parametrize("behind_s", [YEARS_19, 100 * DAY_S])
def test_a_clock_that_is_behind_costs_one_backup(settings, behind_s):
    before = holding((8, 400, 170, 80, 30, 10, 4, 1, 0))
    history, _, made = run(planner_for(settings, before), before, NOW - behind_s, 15)
    assert len(times_in(before) - times_in(history)) == 1
    assert [later.due_at - earlier.due_at for earlier, later in pairwise(made)] == [DAY_S] * 14


@valuing_policies
def test_a_backup_made_under_a_slow_clock_is_not_taken_for_the_oldest(name):
    history = holding((5, 170, 40, 9, 7000, 0))
    assert planner_for(daily(name), history).next_backup(history, NOW).drops in ((2,), (3,))


@valuing_policies
def test_downtime_spares_the_last_backup_before_it_and_the_horizon(name):
    planner, history, now = settled_on(daily(name), (6, 6), count=300)
    after, later, made = run(planner, history, now + 60 * DAY_S, 10)
    assert [step.due_at - now for step in made[:2]] == [60 * DAY_S, 61 * DAY_S]
    assert any(now - 10 * DAY_S < time <= now for time in times_in(after))
    assert later - min(times_in(after)) >= 180 * DAY_S
