import numpy as np
import pytest

from policies.comparison import try_out
from policies.model import DAY_S
from policies.planner import Planner
from policies.several.rhythm import fits_a_rhythm
from policies.simulation import simulate_runs
from tests.policies.histories import daily


def fitting_days(device_of, k):
    """`device_of` is by time, oldest first."""
    times, devices = np.array([list(device_of)[::-1]]), np.array([list(device_of.values())[::-1]])
    return {days for days in range(1, 32) if fits_a_rhythm(times, devices, k, [days * DAY_S], DAY_S)}


@pytest.mark.parametrize(("k", "swap_days"), [(2, 1), (2, 3), (3, 7), (4, 10)])
def test_the_true_rhythm_always_fits_and_in_the_end_no_other(k, swap_days):
    device_of = {}
    for run in simulate_runs(Planner(daily("greedy"), k, [12] * k), 100 * DAY_S, swap_days * DAY_S):
        for time in run.drops:
            del device_of[time]
        device_of[run.time] = run.device
        if run.time >= 85 * DAY_S:
            assert swap_days in fitting_days(device_of, k)
    assert fitting_days(device_of, k) == {swap_days}


def test_irregular_swaps_fit_no_rhythm():
    devices = [0] * 7 + [1] * 3 + [0] * 12 + [1] * 6
    assert fitting_days({day * DAY_S: device for day, device in enumerate(devices)}, 2) == set()


@pytest.mark.long
@pytest.mark.parametrize(
    ("device_loss", "swap_days", "most"),
    [
        pytest.param(0.05, 3, 1.005, id="the variant loses"),
        pytest.param(0.05, 7, 0.97, id="the variant gains"),
        pytest.param(
            0.2, 28, 1.005, id="it passes for another rhythm at times", marks=pytest.mark.exhaustive
        ),
    ],
)
def test_learned_leaves_its_variant_at_the_rhythms_where_that_loses(device_loss, swap_days, most):
    learned_s, greedy_s = (
        try_out(
            daily(name, device_loss=device_loss),
            2,
            1825 * DAY_S,
            capacities=(2, 4),
            swap_every_s=swap_days * DAY_S,
        ).score.loss_s
        for name in ("learned", "greedy")
    )
    assert learned_s <= most * greedy_s
