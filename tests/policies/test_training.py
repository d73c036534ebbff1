import numpy as np
import pytest

pytest.importorskip("cma")
pytest.importorskip("numba")

from policies.comparison import try_out
from policies.exposure.networks import SHIPPED_WEIGHTS, load_bands, unflatten
from policies.model import DAY_S, PolicyError
from policies.several import network as joint_network
from policies.several.network import load_joint_bands
from policies.training.exposure.fitness import Trial
from policies.training.exposure.run import JOINT_RECIPES, RECIPES, as_record, checkpoint_path, train
from policies.training.exposure.scenarios import at_default_dwell
from policies.training.exposure.search import Recipe, train_band
from policies.training.several.fitness import Trial as JointTrial
from policies.training.several.scenarios import nightly
from policies.training.several.search import JointRecipe, train_joint_band
from policies.weights import load_weights
from tests.policies.histories import daily

pytestmark = pytest.mark.long


@pytest.mark.parametrize(("k", "band", "max_days"), [(3, 3, 1), (4, 4, 90), (8, 7, 1), (16, 12, 90)])
def test_training_plays_the_same_game_as_the_daemon(k, band, max_days):
    loss, rate = Trial(at_default_dwell(k, 1, max_days), band).play(load_bands(SHIPPED_WEIGHTS)[band])
    score = try_out(daily(max_interval_s=max_days * DAY_S), k, 1825 * DAY_S).score
    assert loss * 180 * DAY_S == pytest.approx(score.loss_s, rel=0.02)
    assert rate * 365 / 180 == pytest.approx(score.backups_per_year, rel=0.05)


def test_a_few_generations_beat_greedy():
    *_, parameters = train_band(Recipe(2, 2, generations=10, trials=8, step_size=0.4), seed=3)
    assert Trial(at_default_dwell(2, 2, 2), 2).regret(unflatten(parameters)) < -0.1


def test_the_shipped_weights_come_from_the_present_recipes():
    settings = load_weights(SHIPPED_WEIGHTS, "exposure")[1]["settings"]
    assert settings["bands"] == list(map(as_record, RECIPES))
    assert settings["joint_bands"] == list(map(as_record, JOINT_RECIPES))


@pytest.mark.parametrize(("capacities", "swap_days"), [((30, 20, 8), 0), ((30, 20, 2), 7)])
def test_joint_training_plays_the_same_game_as_the_daemon(capacities, swap_days):
    loss, _ = JointTrial(nightly(capacities, swap_days), 33).play(load_joint_bands(SHIPPED_WEIGHTS)[33])
    outcome = try_out(daily(), 3, 1825 * DAY_S, capacities=capacities, swap_every_s=swap_days * DAY_S)
    assert loss * 180 * DAY_S == pytest.approx(outcome.score.loss_s, rel=0.02)


@pytest.mark.exhaustive
def test_a_few_generations_beat_the_joint_greedy():
    *_, parameters = train_joint_band(JointRecipe(3, 3, 15, pairs=24, spread=0.2, learning_rate=0.1), seed=3)
    assert JointTrial(nightly((2, 1)), 3).regret(joint_network.unflatten(parameters)) < -0.02


def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path):
    def interrupt(recipe, done, total):
        if recipe.first_k == 3:
            raise KeyboardInterrupt

    output, trained = tmp_path / "weights.npz", set()
    with pytest.raises(KeyboardInterrupt):
        train(5, 0.001, output, False, interrupt)
    with pytest.raises(PolicyError, match=r"was made by `backupd train .* --seed 5"):
        train(6, 0.001, output, True, interrupt)
    record = train(5, 0.001, output, True, lambda recipe, *_: trained.add(recipe.first_k))

    assert trained == {recipe.first_k for recipe in RECIPES[1:]}
    afresh = [list(train_band(Recipe(**band), 5))[-1] for band in record["settings"]["bands"][:2]]
    assert np.array_equal(load_weights(output, "exposure")[0]["parameters"][:2], afresh)
    assert list(load_joint_bands(output)) == [recipe.first_total for recipe in JOINT_RECIPES]
    assert not checkpoint_path(output).exists()
