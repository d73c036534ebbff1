import pytest

from policies.comparison import settings_of, try_out
from policies.exposure.networks import SHIPPED_WEIGHTS
from policies.exposure.score import standard_period_s
from policies.model import DAY_S, Settings
from policies.planner import Planner
from policies.weights import load_weights
from tests.policies.histories import daily


def outcome(settings, k, label="learned"):
    return try_out(settings_of(label, settings), k, standard_period_s(settings)[1])


@pytest.mark.parametrize(
    ("k", "most_days"), [(3, 43.2), (4, 24.4), (6, 11.8), (8, 7.5), (12, 4.4), (16, 3.1)]
)
def test_daily_backups_lose_less_than_with_greedy(k, most_days):
    assert outcome(daily(), k).score.loss_s <= most_days * DAY_S < outcome(daily(), k, "greedy").score.loss_s


def test_three_devices_gain_from_being_free_to_wait():
    score = outcome(daily(max_interval_s=90 * DAY_S), 3).score
    assert score.loss_s <= 37 * DAY_S
    assert score.backups_per_year < 100


def test_it_waits_the_longest_where_haste_buys_next_to_nothing():
    assert outcome(Settings(min_interval_s=60), 6).score.backups_per_year < 400


def test_it_hurries_where_waiting_costs_much():
    monthly = daily(max_interval_s=30 * DAY_S)
    assert outcome(monthly, 16).score.loss_s < outcome(monthly, 16, "greedy").score.loss_s / 2


@pytest.mark.long
def test_frequent_backups_do_not_starve_the_old_ones():
    hourly = Settings(min_interval_s=3600, max_interval_s=3600, horizon_s=60 * DAY_S)
    assert outcome(hourly, 6).score.loss_s < 0.9 * outcome(hourly, 6, "greedy").score.loss_s


@pytest.mark.parametrize("interval_days", [7, 14, 21, 30, 41, 60])
@pytest.mark.parametrize("k", [2, 3, 5])
def test_long_intervals_lose_no_more_than_the_simple_policies(interval_days, k):
    settings = Settings(min_interval_s=interval_days * DAY_S, max_interval_s=interval_days * DAY_S)
    best_s = min(outcome(settings, k, label).score.loss_s for label in ("greedy", "round-robin"))
    assert outcome(settings, k).score.loss_s <= 1.01 * best_s


@pytest.mark.parametrize(
    ("k", "horizon_days", "dwell_days", "interval_hours", "rival"),
    [pytest.param(2, 469, 7.4, 17.5, "calendar", marks=pytest.mark.long), (7, 1107, 41.6, 198, "greedy")],
)
def test_policy_selection_makes_up_for_the_networks_misses(
    k, horizon_days, dwell_days, interval_hours, rival
):
    interval_s = interval_hours * 3600
    settings = Settings(
        "learned", "exposure", interval_s, interval_s, horizon_days * DAY_S, dwell_days * DAY_S
    )
    learned = outcome(settings, k)
    assert learned.scheme.startswith("learned, here following")
    assert learned.score.loss_s <= 1.01 * outcome(settings, k, rival).score.loss_s


@pytest.mark.parametrize("dwell_s", [60, 3000 * DAY_S])
def test_outside_its_training_it_is_greedy_and_says_so(dwell_s):
    settings = Settings(horizon_s=30 * DAY_S, typical_dwell_s=dwell_s)
    assert outcome(settings, 5).backups == outcome(settings, 5, "greedy").backups
    assert Planner(settings, 5).describe().startswith("greedy, as these settings are outside")


def test_the_shipped_weights_name_the_command_that_made_them():
    _, record = load_weights(SHIPPED_WEIGHTS, "exposure")
    assert record["command"] == "backupd train --objective exposure --seed 0 --effort 1"
