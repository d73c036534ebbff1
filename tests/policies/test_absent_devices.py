import pytest

from policies.exposure.dwell import expected_loss
from policies.model import DAY_S
from policies.planner import Planner
from policies.simulation import forecast
from tests.policies.histories import EVERY_POLICY, NOW, aged, by_age, changed, daily, label, run, settled

valuing_policies = pytest.mark.parametrize("name", ["learned", "greedy"])


@valuing_policies
@pytest.mark.parametrize("days_later", [0, 10, 30])
def test_an_old_backup_is_not_flushed_because_it_is_the_one_plugged_in(name, days_later):
    now = NOW + days_later * DAY_S
    decision = Planner(daily(name), 3).next_backup(aged(0, 40, 120, absent=[0, 1]), now)
    assert (decision.device, decision.due_at) == (None, max(now, NOW + DAY_S))
    assert decision.attach in (0, 1)
    assert "too valuable" in decision.reason
    assert decision.spared == 2


def test_the_spared_device_is_named_rightly_beside_an_empty_one():
    decision = Planner(daily(), 4).next_backup(aged(None, 0, 40, 120, absent=[0, 1, 2]), NOW)
    assert (decision.device, decision.spared) == (None, 3)


@valuing_policies
def test_the_disk_that_stays_plugged_in_is_kept_fresh_and_another_is_asked_for(name):
    _, _, made = run(Planner(daily(name), 3), aged(0, 190, 400, absent=[1, 2]), NOW, 5)
    assert [(decision.device, decision.attach) for decision in made] == [(0, 2)] * 5


@valuing_policies
def test_a_worthless_backup_stands_in_for_an_absent_one(name):
    decision = Planner(daily(name), 4).next_backup(aged(0, 200, 300, 400, absent=[0, 1, 3]), NOW)
    assert (decision.device, decision.attach) == (2, 3)


@pytest.mark.parametrize("settings", EVERY_POLICY[:-1], ids=label)
@pytest.mark.parametrize("rank", [0, 1, 3])
def test_local_disks_go_on_while_the_nas_is_down_for_a_month(settings, rank):
    planner, history, now = settled(settings, 4)
    nas = by_age(history)[rank]
    after, later, made = run(planner, changed(history, [nas], present=False), now, 30)
    assert {decision.device for decision in made} <= {0, 1, 2, 3} - {nas}
    assert later <= now + 30 * DAY_S
    assert after.slots[nas].backup_time == history.slots[nas].backup_time


@valuing_policies
@pytest.mark.parametrize("rank", range(5))
def test_a_month_without_one_device_does_not_flush_the_others(name, rank):
    planner, history, now = settled(daily(name), 5, count=500)
    after, now, _ = run(planner, changed(history, [by_age(history)[rank]], present=False), now, 30)
    ages_s = [now - slot.backup_time for slot in after.slots]
    assert expected_loss(ages_s, 180 * DAY_S, 11 * DAY_S).no_clean_backup < 0.03


@pytest.mark.parametrize("settings", EVERY_POLICY, ids=label)
def test_an_empty_device_that_is_absent_is_asked_for_while_the_rest_go_on(settings):
    _, _, made = run(Planner(settings, 4), aged(1, None, 3, 2, absent=[1]), NOW, 6)
    assert {decision.attach for decision in made} == {1}
    assert {decision.device for decision in made} <= {0, 2, 3}


def test_the_forecast_goes_on_as_if_the_wanted_disk_were_attached():
    first, second = forecast(Planner(daily(), 3), aged(0, 40, 120, absent=[0, 1, 2]), NOW, 2)
    assert (first.device, first.due_at) == (None, NOW + DAY_S)
    assert (second.device, second.due_at) == (first.attach, NOW + DAY_S)
