import subprocess
import sys

import numpy as np
import pytest

from policies.backups import Backup
from policies.exposure.dwell import Dwell, Exposure, expected_loss
from policies.exposure.score import score_schedule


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
    assert score.loss_s == pytest.approx(np.mean([it.loss_s for it in moments]), rel=1e-3)
    assert score.no_clean_backup == pytest.approx(np.mean([it.no_clean_backup for it in moments]), rel=1e-3)
    assert score.longest_interval_s == 10


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import policies.exposure.dwell, policies.planner", "numpy"),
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
