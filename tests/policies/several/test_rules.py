"""What the planner promises for devices that hold several backups, whichever policy is inside."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from policies.model import (
    DAY_S,
    AlsoKeep,
    Decision,
    History,
    Keep,
    KeptBackup,
    PolicyError,
    Settings,
    Slot,
    Window,
)
from policies.planner import Planner
from policies.simulation import START, after_backup, empty_history, forecast, only_attached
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

every_policy = pytest.mark.parametrize("settings", EVERY_POLICY, ids=label)
every_paced_policy = pytest.mark.parametrize("settings", EVERY_POLICY[:-1], ids=label)


@every_policy
@pytest.mark.parametrize("capacities", [(5,), (1, 4), (3, 2, 3)])
def test_devices_fill_up_and_then_each_run_drops_one(settings, capacities):
    planner = Planner(settings, len(capacities), capacities)
    history, now = empty_history(planner), START
    for _ in range(30):
        decision = planner.next_backup(history, now)
        slot = history.slots[decision.device]
        assert len(decision.drops) == (len(slot.backups) == slot.capacity)
        history, now = after_backup(history, decision), decision.due_at
    assert tuple(len(slot.backups) for slot in history.slots) == capacities


@every_policy
def test_a_decision_stands_until_it_is_carried_out(settings):
    planner, history, now = settled_on(settings, (3, 3), count=1)
    for _ in range(20):
        decision = planner.next_backup(history, now)
        for asked_at in ((now + decision.due_at) / 2, decision.due_at, decision.due_at + 90):
            again = planner.next_backup(history, asked_at)
            assert again == replace(decision, due_at=max(asked_at, decision.due_at))
        assert now + settings.min_interval_s <= decision.due_at <= now + (settings.max_interval_s or 1e12)
        history, now = after_backup(history, decision), decision.due_at


@every_policy
def test_early_runs_take_the_free_places_and_then_only_each_others(settings):
    history = before = holding((4, 90, 30, 7), (4, 60, 14, 0))
    planner = planner_for(settings, history)
    for minute in range(1, 20):
        decision = planner.backup_now(history, NOW + 60 * minute)
        assert (decision.advances, len(decision.drops)) == (False, minute > 2)
        history = after_backup(history, decision)
    assert times_in(before) <= times_in(history)
    assert history.advanced_at == NOW


@every_policy
@pytest.mark.long
def test_an_early_run_spares_a_full_disk_of_older_backups(settings):
    history = holding((2, 90, 7), (2, 60, 0), absent=[1])
    decision = planner_for(settings, history).backup_now(history, NOW + 60)
    assert (decision.device, decision.drops, decision.attach) == (None, (), 1)


@every_policy
def test_runs_every_eight_hours_do_not_freeze_history(settings):
    planner, history, now = settled_on(settings, (3, 3), count=6)
    for hours in range(8, 30 * 24, 8):
        history = after_backup(history, planner.backup_now(history, now + 3600 * hours))
    assert sum(time > now for time in times_in(history)) >= 3


@every_paced_policy
def test_friday_swaps_give_a_backup_every_night(settings):
    planner = Planner(settings, 3, (4, 4, 4))
    history = empty_history(planner)
    for night in range(70):
        attached = night // 7 % 3
        history = only_attached(history, attached)
        decision = planner.backup_now(history, START + night * DAY_S)
        assert (decision.device, decision.attach) == (attached, 0 if attached == 2 else attached + 1)
        history = after_backup(history, decision)


@every_policy
def test_protected_backups_stay_and_a_device_full_of_them_is_passed_over(settings):
    history = holding((2, 50, 40), (4, 300, 299, 298, 1), protected=[50, 40, 299])
    planner = planner_for(settings, history)
    after, _, made = run(planner, history, NOW, 12)
    assert {decision.device for decision in made} == {1}
    assert NOW - 299 * DAY_S in times_in(after)
    assert planner.backup_onto(history, NOW, 0) == Decision(0, NOW, "it was named", advances=False, drops=())


def test_with_every_backup_protected_nothing_is_written():
    history = holding((2, 50, 40), protected=[50, 40])
    planner = planner_for(Settings(), history)
    assert [(step.device, step.drops) for step in forecast(planner, history, NOW, 5)] == [(None, ())]
    assert "no backup can be made" in planner.notes(history, NOW)[0]


@every_policy
@pytest.mark.parametrize("capacity", [1, 2])
def test_a_lowered_bound_thins_by_one_backup_a_run(settings, capacity):
    history = holding((capacity, 90, 30, 9, 3), (capacity, 60, 20, 6, 2), (capacity, 45, 15, 4, 1))
    planner = planner_for(settings, history)
    assert planner.notes(history, NOW)[0].startswith(f"{12 - 3 * capacity} backups over max_backups")
    after, now, made = run(planner, history, NOW, 3)
    assert [len(decision.drops) for decision in made] == [2, 2, 2]
    after, now, _ = run(planner, after, now, 25)
    assert [len(slot.backups) for slot in after.slots] == [capacity] * 3
    assert not any("max_backups" in note for note in planner.notes(after, now))


@pytest.mark.parametrize(
    ("device", "hours", "drops", "advances"), [(0, 1, (2,), False), (0, 24, (0,), True), (1, 1, (0,), True)]
)
def test_a_named_device_is_taken_even_if_absent(device, hours, drops, advances):
    history = holding((3, 190, 189, 0), (3, 400, 185, 12), absent=[0, 1])
    decision = planner_for(daily("greedy"), history).backup_onto(history, NOW + 3600 * hours, device)
    assert (decision.device, decision.drops, decision.advances) == (device, drops, advances)


@every_policy
def test_making_room_starts_with_a_near_twin_and_leaves_out_what_is_protected(settings):
    history = holding((8, 170, 80, 30.01, 30, 10, 1), (3, 100, 5), protected=[80])
    order = planner_for(settings, history).missed_least(history, NOW, 0)
    assert sorted(order) == [0, 2, 3, 4, 5]
    if settings.objective == "exposure":
        assert order[0] in (2, 3)
        assert order[-1] == 0


def test_a_forecast_of_growing_waits_ends_while_its_dates_can_be_printed():
    planner = Planner(Settings("ddpg", "discrepancy", max_interval_s=None, also_keep=AlsoKeep(1)), 1, (4,))
    steps = forecast(planner, empty_history(planner), START, 10_000)
    assert 2500 < datetime.fromtimestamp(steps[-1].due_at, UTC).year < 3025


def test_the_window_holds():
    nights = Window(22 * 60, 6 * 60, frozenset(range(5)))
    planner = Planner(Settings(window=nights), 2, (4, 4))
    since_opening = [step.due_at - 22 * 3600 for step in forecast(planner, empty_history(planner), START, 40)]
    assert max(time % DAY_S for time in since_opening) < 8 * 3600
    assert {(time // DAY_S + 3) % 7 for time in since_opening} == set(range(5))


ages_s = st.one_of(st.sampled_from([0, 1, DAY_S, -DAY_S]), st.floats(-7000 * DAY_S, 7000 * DAY_S))
times = ages_s.map(lambda age: NOW - age)
kept_backups = st.lists(st.builds(KeptBackup, times, st.sampled_from([False, False, True])), max_size=5)


@st.composite
def slots(draw, capacity):
    backups = tuple(draw(kept_backups))
    present, held = draw(st.sampled_from([(True, False), (True, False), (False, False), (True, True)]))
    return Slot(backups[-1].time if backups else None, present, held, capacity, backups)


@every_policy
@pytest.mark.parametrize("capacities", [(4,), (1, 3, 2)])
def test_any_history_gives_a_safe_decision(settings, capacities):
    planner = Planner(replace(settings, also_keep=AlsoKeep(1, 1)), len(capacities), capacities)

    @hypothesis_settings(max_examples=40, deadline=None, derandomize=True, database=None)
    @given(st.tuples(*map(slots, capacities)), st.none() | times, st.none() | times)
    def check(slots, first_backup_time, advanced_at):
        history = History(slots, first_backup_time, 9, advanced_at)
        for decision in (planner.next_backup(history, NOW), planner.backup_now(history, NOW)):
            assert decision.due_at >= NOW
            assert decision.attach is None or not slots[decision.attach].present
            if decision.device is not None:
                slot = slots[decision.device]
                assert slot.present
                assert not slot.held
                excess = len(slot.backups) + 1 - slot.capacity
                assert (
                    (excess > 0) <= len(set(decision.drops)) == len(decision.drops) <= min(2, max(0, excess))
                )
                assert not any(slot.backups[position].protected for position in decision.drops)
        order = planner.missed_least(history, NOW, 0)
        assert len(set(order)) == len(order)
        for position in (*order, *planner.backup_onto(history, NOW, 0).drops):
            assert not slots[0].backups[position].protected
        assert all(planner.notes(history, NOW))

    check()


@pytest.mark.parametrize(
    ("settings", "capacities", "message"),
    [
        (Settings(), (257,), "max_backups must be from 1 to 256, not 257"),
        (Settings(), (3, 0), "max_backups must be from 1 to 256, not 0"),
        (Settings(device_loss=1.5), (3, 3), "device_loss must be from 0% to 100%"),
        (Settings("greedy", max_interval_s=None), (3,), "needs a max_interval"),
        (Settings("calendar", keep=Keep(7, 4)), (9, 9), "keeps 11 backups, but a device holds at most 9"),
        (Settings(also_keep=AlsoKeep(12, 7)), (10, 10), "asks for 19 backups, but the devices can spare 18"),
    ],
)
def test_impossible_settings_are_refused(settings, capacities, message):
    with pytest.raises(PolicyError, match=message):
        Planner(settings, len(capacities), capacities)
