import subprocess
import sys

import numpy as np
import pytest

from policies.advice import gain_from_more_backups
from policies.backups import Backup, SimulatedRun
from policies.comparison import try_out
from policies.exposure.dwell import Dwell, Exposure, expected_loss, job_exposure
from policies.exposure.score import score_runs, score_schedule
from policies.model import DAY_S, Settings


def test_expected_loss_matches_sampled_attacks():
    rng = np.random.default_rng(0)
    dwell = rng.lognormal(np.log(11), 2.3, 1_000_000)
    dwell = dwell[dwell <= 180]
    dwell[rng.random(len(dwell)) < 0.2] = 0
    restored = np.array([0.5, 9, 40, 100, 720])[np.searchsorted([0.5, 9, 40, 100], dwell)]
    exposure = expected_loss([40, 0.5, 100, 9], 180, 11)
    assert exposure.loss_s == pytest.approx((restored - dwell).mean(), rel=0.01)
    assert exposure.no_clean_backup == pytest.approx((dwell > 100).mean(), rel=0.02)


def test_no_backups_lose_everything_and_one_past_the_horizon_is_always_clean():
    mean = Dwell(180, 11).mean_s
    assert expected_loss([], 180, 11) == Exposure(720 - mean, 1.0)
    assert expected_loss([180], 180, 11) == Exposure(pytest.approx(180 - mean), 0.0)


def test_drop_costs_are_what_losing_a_backup_adds():
    ages = [2, 9, 40, 200, 900]
    whole = expected_loss([0.5, *ages], 180, 11).loss_s
    without = [expected_loss([0.5, *ages[:i], *ages[i + 1 :]], 180, 11).loss_s for i in range(5)]
    assert Dwell(180, 11).drop_costs_s(ages, 0.5) == pytest.approx([loss - whole for loss in without])


def test_a_schedule_scores_the_mean_of_its_moments():
    score = score_schedule([Backup(10.0 * i, i % 3) for i in range(20)], Dwell(180, 11), 100, 200)
    moments = [expected_loss([age, age + 10, age + 20], 180, 11) for age in np.arange(0.005, 10, 0.01)]
    assert score.loss_s == pytest.approx(np.mean([moment.loss_s for moment in moments]), rel=1e-3)
    assert score.no_clean_backup == pytest.approx(
        np.mean([moment.no_clean_backup for moment in moments]), rel=1e-3
    )
    assert score.longest_interval_s == 10


def test_a_job_mixes_in_the_loss_of_each_device():
    settings = Settings(horizon_s=180, typical_dwell_s=11, device_loss=0.3)
    whole, first, second = (expected_loss(ages, 180, 11).loss_s for ages in ([1, 9, 200], [1, 200], [9]))
    assert job_exposure([[1, 200], [9], []], settings, False).loss_s == whole
    mixed = job_exposure([[1, 200], [9], []], settings, True)
    assert mixed.loss_s == pytest.approx(0.8 * whole + 0.1 * first + 0.1 * second)
    assert mixed.no_clean_backup == pytest.approx(0.1 * expected_loss([9], 180, 11).no_clean_backup)


def test_runs_with_drops_score_the_mean_of_their_moments():
    runs = [SimulatedRun(10.0 * i, i % 2, (10.0 * (i - 4),) if i >= 4 else ()) for i in range(20)]
    settings = Settings(horizon_s=180, typical_dwell_s=11)
    moments = [
        job_exposure([[age, age + 20], [age + 10, age + 30]], settings, True).loss_s
        for age in np.arange(0.005, 10, 0.01)
    ]
    assert score_runs(runs, 2, 0.2, Dwell(180, 11), 100, 200).loss_s == pytest.approx(
        np.mean(moments), rel=1e-3
    )


@pytest.mark.parametrize(("k", "interval_days"), [(2, 2), (4, 7)])
def test_the_estimated_gain_is_near_the_simulated_one(k, interval_days):
    settings = Settings(min_interval_s=interval_days * DAY_S, max_interval_s=interval_days * DAY_S)
    simulated_s = [try_out(settings, k, 1825 * DAY_S, capacities=[most] * k).score.loss_s for most in (1, 30)]
    assert gain_from_more_backups(settings, k) == pytest.approx(simulated_s, rel=0.2)


@pytest.mark.parametrize("max_interval_s", [None, 1, 1e10])
@pytest.mark.parametrize(("horizon_s", "dwell_s"), [(1, 1e9), (3e9, 1), (60, 5)])
def test_the_estimate_is_sane_at_any_settings(max_interval_s, horizon_s, dwell_s):
    settings = Settings("greedy", "discrepancy", 1, max_interval_s, horizon_s, dwell_s)
    for k in (1, 2, 64):
        one_each_s, several_s = gain_from_more_backups(settings, k)
        assert 0 <= several_s <= one_each_s <= 4 * horizon_s


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import policies.advice, policies.exposure.dwell, policies.planner", "numpy"),
        (
            "from policies import model, planner; planner.Planner(model.Settings(), 8)",
            "torch numba scipy cma",
        ),
    ],
)
def test_deciding_stays_light(code, unwanted):
    script = f"{code}; import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not set(unwanted.split()) & set(loaded.split())
