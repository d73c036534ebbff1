import numpy as np
import pytest

from policies.discrepancy.evaluation import MIN_PACE, evaluate
from policies.discrepancy.networks import network_from_arrays
from policies.discrepancy.process import random_gaps
from policies.discrepancy.schemes import built_in_scheme, load_network
from policies.model import PolicyError
from policies.weights import load_weights

pytest.importorskip("torch", reason="needs the train extra")

from policies.training.discrepancy.ddpg import Ddpg, ReplayBuffer
from policies.training.discrepancy.rankwise_ddpg import RankwiseDdpg
from policies.training.discrepancy.recipes import DdpgRecipe, RankwiseRecipe
from policies.training.discrepancy.run import Training, checkpoint_path, train

pytestmark = pytest.mark.long


def interrupt(done, total, best):
    raise KeyboardInterrupt


def test_short_ddpg_training_improves_the_policy(tmp_path):
    record = train(Training(3, "fast", seed=0, rounds=5), tmp_path / "own.npz")

    result = evaluate(load_network(tmp_path / "own.npz", 3), 3)
    assert result.pace >= MIN_PACE
    assert result.mean_q < record["untrained"]["mean_q"] - 0.04
    assert result.mean_step == pytest.approx((1 + 5**0.5) / 2, abs=0.02)
    assert result.mean_q == pytest.approx(record["best"]["mean_q"])


def test_short_actor_training_learns_the_ranks_and_the_steps(tmp_path):
    record = train(Training(5, "actor", seed=0, rounds=3), tmp_path / "own.npz")

    result = evaluate(load_network(tmp_path / "own.npz", 5), 5)
    assert record["method"] == "DDPG"
    assert result.pace >= MIN_PACE
    # The best known scheme has a mean q of 1.471.
    assert result.mean_q < 1.5
    assert record["untrained"]["mean_q"] > 1.8


@pytest.mark.parametrize("k", [2, 7])
def test_daemon_runs_the_actor_that_torch_trained(k):
    learner = RankwiseDdpg(k, RankwiseRecipe(ticks_per_round=20), np.random.default_rng(0))
    learner.train_round(0)
    gaps = random_gaps(k, 50, np.random.default_rng(1))
    log_chances, waits = (output.detach().numpy() for output in learner.actor(gaps))

    for scheme in (network_from_arrays(learner.arrays(), k), learner.scheme):
        costs, steps = scheme.weigh(gaps)
        assert steps == pytest.approx(1 + waits, abs=1e-5)
        assert costs - costs[:, :1] == pytest.approx(log_chances[:, :1] - log_chances, abs=1e-4)


def test_short_value_iteration_beats_greedy(tmp_path):
    train(Training(7, "value", seed=0, rounds=2), tmp_path / "own.npz")

    trained_q = evaluate(load_network(tmp_path / "own.npz", 7), 7).mean_q
    assert trained_q < evaluate(built_in_scheme("greedy", 7), 7).mean_q - 0.005


@pytest.mark.parametrize("recipe", ["fast", "actor", "value"])
def test_resumed_training_ends_like_an_unbroken_one(tmp_path, recipe):
    training, rounds_done = Training(9, recipe, seed=3, rounds=2), []
    train(training, tmp_path / "unbroken.npz")
    with pytest.raises(KeyboardInterrupt):
        train(training, tmp_path / "resumed.npz", report=interrupt)

    record = train(training, tmp_path / "resumed.npz", True, lambda done, *_: rounds_done.append(done))

    assert rounds_done == [2]
    assert len(record["mean_q_by_round"]) == 3
    np.testing.assert_equal(
        load_weights(tmp_path / "resumed.npz", "discrepancy"),
        load_weights(tmp_path / "unbroken.npz", "discrepancy"),
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["resumed.npz", "unbroken.npz"]


def test_missing_foreign_and_damaged_checkpoints_are_refused(tmp_path):
    training, output = Training(3, "value"), tmp_path / "own.npz"
    with pytest.raises(PolicyError, match="there is no checkpoint"):
        train(training, output, resume=True)

    with pytest.raises(KeyboardInterrupt):
        train(training, output, report=interrupt)
    with pytest.raises(PolicyError, match="differs in its k and seed"):
        train(Training(4, "value", seed=1), output, resume=True)

    whole = checkpoint_path(output).read_bytes()
    for damaged in (b"", b"not a checkpoint", whole[: len(whole) // 2]):
        checkpoint_path(output).write_bytes(damaged)
        with pytest.raises(PolicyError, match="is damaged"):
            train(training, output, resume=True)


def test_papers_recipe_explores_every_rank_and_moves_its_targets_slowly():
    learner = Ddpg(4, DdpgRecipe(ticks_per_round=100, replay_size=100), np.random.default_rng(0))
    before = learner.arrays()["bias2"]

    learner.train_round(0)

    assert set(learner.replay.rows[:, 4:7].argmax(axis=1)) == {0, 1, 2}
    moved = np.abs(learner.arrays()["bias2"] - before).max()
    assert 0 < np.abs(learner.target_actor.core[-1].bias.detach().numpy() - before).max() < moved / 4


def test_replay_buffer_forgets_the_oldest():
    replay = ReplayBuffer(k=2, size=4)
    for rewards in ([1, 2, 3], [4, 5, 6]):
        replay.add(np.zeros((3, 2)), np.zeros((3, 2)), np.array(rewards), np.zeros((3, 2)))

    _, _, rewards, _ = replay.sample(100, np.random.default_rng(0))

    assert set(rewards.ravel().tolist()) == {3, 4, 5, 6}
