"""What each policy chooses where devices hold several backups."""

import random
from dataclasses import replace

import numpy as np
import pytest

from policies.comparison import try_out
from policies.exposure.dwell import job_exposure
from policies.exposure.networks import SHIPPED_WEIGHTS
from policies.exposure.score import standard_period_s
from policies.model import DAY_S, Keep, PolicyError, Settings
from policies.planner import Planner
from policies.several.corrected_costs import GREEDY, CorrectedCosts
from policies.several.network import load_joint_bands
from policies.several.rehearsal import Rehearsal, play_opening
from policies.simulation import simulate_runs
from policies.weights import load_weights, save_weights
from tests.policies.histories import NOW, daily, holding, planner_for, run, settled_on


def outcome(settings, capacities, swap_days=0):
    duration_s, swap_every_s = standard_period_s(settings)[1], swap_days * DAY_S
    return try_out(settings, len(capacities), duration_s, capacities=capacities, swap_every_s=swap_every_s)


@pytest.mark.parametrize("seed", range(25))
def test_greedy_leaves_the_least_loss_of_all_choices(seed):
    rng = random.Random(seed)
    settings = daily("greedy", device_loss=rng.choice([0, 0.2, 0.9]))
    counts = [rng.randint(1, 4) for _ in range(rng.randint(1, 3))] + [2]
    ages = [sorted((1.01 * 300 ** rng.random() for _ in range(count)), reverse=True) for count in counts]
    history = holding(*((len(own) + (rng.random() < 0.15), *own) for own in ages))

    def loss_s(device, drops):
        left = [list(own) for own in ages]
        left[device] = [0, *(age for position, age in enumerate(ages[device]) if position not in drops)]
        return job_exposure([[(age + 0.5) * DAY_S for age in own] for own in left], settings, True).loss_s

    choices = [
        (device, drops)
        for device, slot in enumerate(history.slots)
        for drops in ([()] if slot.capacity > counts[device] else [(i,) for i in range(counts[device])])
    ]
    decision = planner_for(settings, history).backup_now(history, NOW)
    best_s = min(loss_s(*choice) for choice in choices)
    assert loss_s(decision.device, decision.drops) == pytest.approx(best_s, rel=1e-5)


@pytest.mark.parametrize("name", ["hanoi", "round-robin", "calendar"])
def test_a_classic_policy_keeps_on_one_device_what_it_keeps_on_many(name):
    settings = daily(name, keep=Keep(2, 1, 2) if name == "calendar" else None)
    together, apart = (Planner(settings, 1, [5]), Planner(settings, 5))
    drops = [[step.drops for step in simulate_runs(planner, 150 * DAY_S)] for planner in (together, apart)]
    assert drops[0][40:] == drops[1][40:]


def test_classic_policies_take_turns_and_prune_each_device_by_itself():
    history = holding((2, 300, 3), (3, 9, 8, 2), (2, 200, 1))
    _, _, made = run(planner_for(daily("round-robin"), history), history, NOW, 4)
    assert [(decision.device, decision.drops) for decision in made] == [
        (0, (0,)),
        (1, (0,)),
        (2, (0,)),
        (0, (0,)),
    ]


@pytest.mark.parametrize("name", ["learned", "worst-case"])
def test_discrepancy_takes_the_total_as_its_k(name):
    settings = Settings(name, "discrepancy", max_interval_s=None)
    together, apart = (Planner(settings, 2, [4, 2]), Planner(settings, 6))
    runs = [
        [(step.time, step.drops) for step in simulate_runs(planner, 900 * DAY_S)]
        for planner in (together, apart)
    ]
    assert runs[0] == runs[1]
    assert len(runs[0]) > 20


@pytest.mark.parametrize(
    ("capacities", "swap_days", "gain"),
    [((1, 10), 0, 0.1), pytest.param((6, 6, 6), 7, 0.03, marks=pytest.mark.long)],
)
def test_learned_loses_less_than_greedy(capacities, swap_days, gain):
    learned_s, greedy_s = (
        outcome(daily(name), capacities, swap_days).score.loss_s for name in ("learned", "greedy")
    )
    assert learned_s < (1 - gain) * greedy_s


@pytest.mark.parametrize(
    ("settings", "capacities", "swap_days"),
    [
        pytest.param(daily(), (2, 1, 4, 1, 3, 3), 30, marks=pytest.mark.long),
        (
            Settings(
                "learned", "exposure", 3.5 * DAY_S, 7 * DAY_S, 365 * DAY_S, 1209 * 3600, device_loss=0.35
            ),
            (12, 3),
            7,
        ),
    ],
    ids=["monthly swaps", "a shorter wait"],
)
def test_learned_follows_nothing_that_loses_to_greedy(settings, capacities, swap_days):
    learned_s, greedy_s = (
        outcome(replace(settings, name=name), capacities, swap_days).score.loss_s
        for name in ("learned", "greedy")
    )
    assert learned_s <= 1.001 * greedy_s


@pytest.mark.parametrize("history", [holding((30, 0)), holding((30, 0), (30, 1))])
def test_learned_hurries_where_waiting_costs_much(history):
    monthly = daily(max_interval_s=30 * DAY_S)
    assert planner_for(monthly, history).next_backup(history, NOW).due_at < NOW + 3 * DAY_S


@pytest.mark.long
def test_hourly_backups_do_not_starve_the_older_ones():
    hourly = Settings(min_interval_s=3600, max_interval_s=3600, horizon_s=15 * DAY_S, typical_dwell_s=DAY_S)
    losses_s = [outcome(replace(hourly, name=name), (3, 3)).score.loss_s for name in ("learned", "greedy")]
    assert losses_s[0] < losses_s[1]


@pytest.mark.parametrize("swap_days", [0, 14])
def test_a_rehearsal_gives_the_loss_of_a_full_simulation(swap_days):
    settings, capacities = Settings("greedy", "exposure", 3 * DAY_S, 3 * DAY_S), (5, 1, 3)
    period_s = standard_period_s(settings)
    opening = play_opening(settings, capacities, 3 * DAY_S, swap_days * DAY_S, period_s[0])
    costs = CorrectedCosts(settings, capacities, load_joint_bands(SHIPPED_WEIGHTS))
    rehearsed_s = Rehearsal(costs, 3, 3 * DAY_S, period_s).losses_s([opening], [GREEDY]).item()
    assert rehearsed_s == pytest.approx(outcome(settings, capacities, swap_days).score.loss_s, rel=0.003)


def test_outside_its_training_learned_is_greedy_and_says_so():
    settings = Settings(horizon_s=30 * DAY_S, typical_dwell_s=60)
    assert outcome(settings, (3, 3)).runs == outcome(replace(settings, name="greedy"), (3, 3)).runs
    assert Planner(settings, 2, (3, 3)).describe().startswith("greedy, as these settings are outside")


def weights_file(tmp_path, joint_version, **changes):
    """The shipped weights, changed. Without a version they are as the first release wrote them."""
    arrays, record = load_weights(SHIPPED_WEIGHTS, "exposure")
    arrays, record = arrays | changes, record | {"joint_version": joint_version}
    if joint_version is None:
        del record["joint_version"], arrays["joint_starts"], arrays["joint_parameters"]
    save_weights(tmp_path / "mine.npz", arrays, record)
    return str(tmp_path / "mine.npz")


def test_weights_without_a_joint_network_still_open(tmp_path):
    settings = daily(weights=weights_file(tmp_path, None))
    planner, history, _ = settled_on(settings, (30, 30), count=70)
    assert planner.describe().startswith("learned, with the shipped weights")
    assert history == settled_on(daily(), (30, 30), count=70)[1]
    assert Planner(settings, 1, [30]).describe() == "learned"


def test_a_users_joint_network_is_used(tmp_path):
    shape = load_weights(SHIPPED_WEIGHTS, "exposure")[0]["joint_parameters"].shape
    silent = daily(weights=weights_file(tmp_path, 1, joint_parameters=np.zeros(shape)))
    own, greedy, shipped = (settled_on(one, (30, 20), 150)[1] for one in (silent, daily("greedy"), daily()))
    assert own == greedy != shipped


@pytest.mark.parametrize(
    ("version", "changes", "message"),
    [
        (2, {}, "has version 2, but this backupd reads 1"),
        (1, {"joint_parameters": np.ones(3)}, "wrong shape"),
    ],
)
def test_a_joint_network_that_cannot_work_is_refused(tmp_path, version, changes, message):
    with pytest.raises(PolicyError, match=message):
        Planner(Settings(weights=weights_file(tmp_path, version, **changes)), 2, (3, 3))
