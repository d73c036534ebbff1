"""What the planner promises, whichever policy is inside."""

from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from policies.model import DAY_S, Decision, History, Keep, PolicyError, Settings, Slot
from policies.planner import Planner
from policies.simulation import START, after_backup, forecast
from tests.policies.histories import EVERY_POLICY, NOW, aged, by_age, changed, label, run, settled

every_policy = pytest.mark.parametrize("settings", EVERY_POLICY, ids=label)


@every_policy
def test_empty_devices_are_filled_first_and_min_interval_apart(settings):
    _, _, made = run(Planner(settings, 4), History((Slot(),) * 4), START, 4)
    assert [(step.device, step.due_at) for step in made] == [(i, START + i * DAY_S / 2) for i in range(4)]


@every_policy
def test_a_manual_run_fills_an_empty_device_at_once(settings):
    decision = Planner(settings, 3).backup_now(aged(0, None, None), NOW + 1)
    assert (decision.device, decision.due_at, decision.advances) == (1, NOW + 1, True)


@every_policy
def test_repetition_cannot_flush_history(settings):
    planner, history = Planner(settings, 4), aged(30, 0, 90, 7)
    for minute in range(1, 50):
        decision = planner.backup_now(history, NOW + 60 * minute)
        assert (decision.device, decision.advances) == (1, False)
        history = after_backup(history, decision)


@every_policy
def test_repetition_cannot_freeze_history(settings):
    planner, history, now = settled(settings, 4, count=4)
    made = []
    for hours in range(8, 30 * 24, 8):
        made.append(planner.backup_now(history, now + 3600 * hours))
        history = after_backup(history, made[-1])
    advances = [decision.due_at for decision in made if decision.advances]
    assert len({decision.device for decision in made}) > 1
    assert min(later - earlier for earlier, later in pairwise(advances)) >= settings.min_interval_s


def test_an_advance_under_a_clock_that_was_ahead_does_not_make_every_run_early():
    history = replace(aged(30, 0, 90, 7), advanced_at=NOW + 7000 * DAY_S)
    assert Planner(Settings(), 4).backup_now(history, NOW + 3600).advances


@pytest.mark.parametrize(
    ("device", "advanced_hours_ago", "advances"), [(1, 1, False), (1, 13, True), (2, 1, True)]
)
def test_a_named_device_advances_unless_it_is_an_early_refresh(device, advanced_hours_ago, advances):
    history = replace(aged(30, 1 / 24, 90, absent=[device]), advanced_at=NOW - 3600 * advanced_hours_ago)
    expected = Decision(device, NOW, "it was named", advances=advances)
    assert Planner(Settings(), 3).backup_onto(history, NOW, device) == expected


@every_policy
@pytest.mark.parametrize(("state", "attach"), [("held", None), ("absent", 1)])
def test_an_early_run_writes_nothing_if_the_newest_is_out_of_reach(settings, state, attach):
    decision = Planner(settings, 4).backup_now(aged(30, 0, 90, 7, **{state: [1]}), NOW + 60)
    assert (decision.device, decision.attach) == (None, attach)
    assert state in decision.reason


@every_policy
def test_a_decision_stands_until_it_is_carried_out(settings):
    planner, history, now = settled(settings, 5, count=5)
    for _ in range(25):
        decision = planner.next_backup(history, now)
        for asked_at in ((now + decision.due_at) / 2, decision.due_at, decision.due_at + 90):
            again = planner.next_backup(history, asked_at)
            assert (again.device, again.due_at) == (decision.device, max(asked_at, decision.due_at))
        assert now + settings.min_interval_s <= decision.due_at <= now + (settings.max_interval_s or 1e12)
        history, now = after_backup(history, decision), decision.due_at


@pytest.mark.parametrize("settings", EVERY_POLICY[:-1], ids=label)
def test_downtime_is_followed_by_one_run(settings):
    planner, history, now = settled(settings, 6)
    _, _, (first, second) = run(planner, history, now + 60 * DAY_S, 2)
    assert first.due_at == now + 60 * DAY_S
    assert second.due_at >= first.due_at + settings.min_interval_s


@every_policy
def test_with_every_device_held_nothing_is_written(settings):
    planner, history = Planner(settings, 3), aged(1, 5, 9, held=[0, 1, 2])
    assert [decision.device for decision in forecast(planner, history, NOW, 5)] == [None]
    assert "every device is held, so no backup can be made" in planner.notes(history, NOW)


@every_policy
def test_an_added_device_is_filled_and_a_removed_one_is_not_missed(settings):
    _, history, now = settled(settings, 5, count=20)
    more = History((*history.slots, Slot()), history.first_backup_time, history.backup_count)
    assert Planner(settings, 6).next_backup(more, now).device == 5
    fewer = History(history.slots[1:], history.first_backup_time, history.backup_count)
    assert {decision.device for decision in forecast(Planner(settings, 4), fewer, now, 10)} <= {0, 1, 2, 3}


@every_policy
def test_a_held_backup_outlives_any_number_of_runs(settings):
    planner, history, now = settled(settings, 4, count=10)
    held = by_age(history)[0]
    _, _, made = run(planner, changed(history, [held], held=True), now, 30)
    assert {decision.device for decision in made} <= {0, 1, 2, 3} - {held}


ages_s = st.one_of(st.sampled_from([0, 1, DAY_S, -DAY_S]), st.floats(-7000 * DAY_S, 7000 * DAY_S))
slots = st.builds(Slot, st.none() | ages_s.map(lambda age: NOW - age), st.booleans(), st.booleans())


@every_policy
def test_any_history_gives_a_safe_decision(settings):
    planner = Planner(settings, 4)

    @hypothesis_settings(max_examples=60, deadline=None, derandomize=True, database=None)
    @given(st.tuples(*[slots] * 4), st.none() | ages_s.map(lambda age: NOW - age), st.integers(0, 999))
    def check(slots, first_backup_time, count):
        history = History(slots, first_backup_time, count)
        for decision in (planner.next_backup(history, NOW), planner.backup_now(history, NOW)):
            assert decision.due_at >= NOW
            assert decision.reason
            assert decision.device is None or (
                slots[decision.device].present and not slots[decision.device].held
            )
            assert decision.attach is None or not (
                slots[decision.attach].present or slots[decision.attach].held
            )
        assert all(planner.notes(history, NOW))

    check()


@pytest.mark.parametrize(
    ("settings", "k", "message"),
    [
        (Settings("newest"), 3, 'unknown policy "newest"'),
        (Settings(objective="speed"), 3, 'unknown objective "speed"'),
        (Settings(), 1, "2 to 64 devices, not 1"),
        (Settings(), 65, "2 to 64 devices, not 65"),
        (Settings(horizon_s=0), 3, "horizon must be a positive duration"),
        (Settings(typical_dwell_s=float("nan")), 3, "typical_dwell must be a positive duration"),
        (Settings(min_interval_s=2 * DAY_S), 3, "min_interval is longer than max_interval"),
        (Settings("hanoi", max_interval_s=None), 3, "needs a max_interval"),
        (Settings("calendar", keep=Keep(7, 4)), 3, "keeps 11 backups, but there are 3 devices"),
    ],
)
def test_impossible_settings_are_refused(settings, k, message):
    with pytest.raises(PolicyError, match=message):
        Planner(settings, k)
