import numpy as np
import pytest

from policies.discrepancy.evaluation import evaluate, find_cycle
from policies.discrepancy.greedy import Greedy
from policies.discrepancy.process import advance, balanced_steps, discrepancy, even_gaps, random_gaps, reward
from policies.discrepancy.timeline import Timeline, timeline_of


@pytest.mark.parametrize("k", [2, 3, 8, 64])
def test_transition_matches_deleting_a_time_and_adding_one(k):
    rng = np.random.default_rng(k)
    gaps, ranks, steps = random_gaps(k, 20, rng), rng.integers(k - 1, size=20), rng.uniform(1.01, 2, 20)

    for before, rank, step, after in zip(gaps, ranks, steps, advance(gaps, ranks, steps), strict=True):
        times = np.append(np.delete(before.cumsum(), rank), step)
        assert after.cumsum() == pytest.approx(times / step)


def test_reward_runs_from_lambda_to_minus_lambda():
    assert reward(even_gaps(4)) == pytest.approx([5])
    assert reward(np.array([[1.0, 0, 0, 0], [0.5, 0.2, 0.2, 0.1]]), scale=3) == pytest.approx([-3, -1])


def test_q_counts_one_more_gap_than_devices():
    assert discrepancy(np.array([[0.2, 0.5, 0.3]])) == pytest.approx([2.0])


def test_balanced_step_matches_the_largest_gap_after_the_merge():
    assert balanced_steps(np.array([[0.1, 0.2, 0.3, 0.4]]))[0] == pytest.approx([1.4, 1.5, 1.7])


@pytest.mark.parametrize(
    ("ranks", "cycle"), [((0, 0, 0), (0,)), ((2, 2, 0, 2, 2, 0, 2), (0, 2, 2)), ((0, 1, 2, 0, 1), None)]
)
def test_cycle(ranks, cycle):
    assert find_cycle(ranks) == cycle


def test_evaluation_of_a_scheme_known_by_hand():
    # Four devices alternate between gaps of 2:1:1:2 and 1:1:1:1.
    result = evaluate(Greedy(), 4)

    assert (result.mean_q, result.max_q) == pytest.approx(((5 / 3 + 5 / 4) / 2, 5 / 3))
    assert (result.mean_step, result.pace) == pytest.approx(((3 / 2 + 4 / 3) / 2, np.log(4)))
    assert result.mean_reward == pytest.approx((5 / 3 + 5) / 2)
    assert (result.cycle, len(result.steps)) == ((0, 1), 250)


def test_timeline_of_actions_known_by_hand():
    assert timeline_of(4, ranks=[0, 1], steps=[1.5, 4 / 3]) == Timeline(
        backup_times=[0.25, 0.5, 0.75, 1.0, 1.5, 2.0],
        overwritten_at={0.25: 1.5, 0.75: 2.0},
        action_times=[1.5, 2.0],
        q=pytest.approx([5 / 3, 5 / 4]),
    )


def test_pace_exposes_a_policy_that_stands_still():
    class StandStill:
        def weigh(self, gaps):
            return -np.arange(9.0)[None], np.full((1, 9), 1.0001)

    assert evaluate(StandStill(), 10).pace == pytest.approx(10 * np.log(1.0001))
