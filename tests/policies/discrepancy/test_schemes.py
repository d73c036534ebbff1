import json
from dataclasses import asdict

import numpy as np
import pytest

from policies.discrepancy.evaluation import MIN_PACE, evaluate, recovered_mean_q, roll_out
from policies.discrepancy.process import discrepancy, disturb, random_gaps
from policies.discrepancy.schemes import (
    SHIPPED_KS,
    built_in_scheme,
    load_network,
    shipped_actor,
    shipped_weights,
)
from policies.discrepancy.worst_case import SEQUENCES, orbit
from policies.model import PolicyError
from policies.training.discrepancy.recipes import RECIPES
from policies.weights import load_weights, save_weights

# From the tables of Debus, Müller and Böttinger, for k = 2 upwards.
PAPER_MEAN_Q = [1.5, 1.528, 1.46, 1.472, 1.442, 1.456, 1.435, 1.445, 1.432, 1.473]
PAPER_MEAN_Q += [1.453, 1.704, 1.456, 1.494, 1.497, 1.526, 1.558, 1.611, 1.582]
PAPER_WORST_CASE_Q = [1.5, 1.528, 1.54, 1.471, 1.513, 1.497, 1.485, 1.475, 1.474, 1.466]


@pytest.mark.parametrize("k", SHIPPED_KS)
def test_shipped_network_matches_or_beats_the_paper_and_greedy(k):
    result = evaluate(built_in_scheme("learned", k), k)

    assert result.pace >= MIN_PACE
    assert result.mean_q < PAPER_MEAN_Q[k - 2] + (0.002 if k < 9 else 0)
    assert result.mean_q < evaluate(built_in_scheme("greedy", k), k).mean_q + 0.001


@pytest.mark.parametrize("k", SHIPPED_KS)
def test_shipped_actor_matches_or_beats_the_paper(k):
    scheme = built_in_scheme("ddpg", k)
    result = evaluate(scheme, k)

    assert scheme.description == "DDPG actor"
    assert result.pace >= MIN_PACE
    assert result.mean_q <= (PAPER_MEAN_Q[k - 2] + 0.002 if k < 11 else 1.45)


@pytest.mark.parametrize("k", SHIPPED_KS)
@pytest.mark.parametrize(
    ("name", "file_for", "recipe"), [("learned", shipped_weights, "value"), ("ddpg", shipped_actor, "actor")]
)
def test_shipped_network_has_a_true_record(name, file_for, recipe, k):
    _, record = load_weights(file_for(k), "discrepancy", k)

    assert record["command"] == f"backupd train --objective discrepancy --k {k} --recipe {recipe} --seed 0"
    assert record["settings"] == json.loads(json.dumps(asdict(RECIPES[recipe])))
    measured = evaluate(built_in_scheme(name, k), k).mean_q
    assert record["best"]["mean_q"] == pytest.approx(measured, abs=0.002)


@pytest.mark.parametrize("k", SHIPPED_KS)
@pytest.mark.parametrize("name", ["learned", "ddpg"])
def test_shipped_network_recovers_from_random_states_and_wrong_waits(name, k):
    scheme, rng = built_in_scheme(name, k), np.random.default_rng(100 + k)
    starts = random_gaps(k, 20, rng)
    disturbed = roll_out(scheme, starts, 30, lambda steps: disturb(steps, 0.2, rng)).gaps[-1]

    recovered = recovered_mean_q(scheme, np.concatenate([starts, disturbed]))

    assert recovered == pytest.approx(evaluate(scheme, k).mean_q, abs=0.03)


@pytest.mark.parametrize("k", [21, 32, 47, 64])
def test_scheme_beyond_the_shipped_networks_is_sound(k):
    scheme = built_in_scheme("learned", k)
    result = evaluate(scheme, k)

    assert result.pace >= MIN_PACE
    assert result.mean_q < 1.42
    assert recovered_mean_q(scheme, random_gaps(k, 20, np.random.default_rng(k))).max() < 1.44


@pytest.mark.parametrize("k", SEQUENCES)
def test_worst_case_follows_its_sequence_within_the_papers_bound(k):
    result = evaluate(built_in_scheme("worst-case", k), k)

    assert result.max_q <= PAPER_WORST_CASE_Q[k - 2] + 0.002
    assert result.cycle == min(SEQUENCES[k][n:] + SEQUENCES[k][:n] for n in range(len(SEQUENCES[k])))


@pytest.mark.parametrize("k", SEQUENCES)
def test_worst_case_finds_its_orbit_from_any_state(k):
    starts = random_gaps(k, 20, np.random.default_rng(k))

    settled = roll_out(built_in_scheme("worst-case", k), starts, 80).gaps[50:]

    assert discrepancy(settled).max() <= PAPER_WORST_CASE_Q[k - 2] + 0.002


@pytest.mark.parametrize("k", SEQUENCES)
def test_shipped_worst_case_steps_are_what_the_solver_finds(k):
    pytest.importorskip("scipy", reason="needs the train extra")
    from policies.training.discrepancy.worst_case_steps import solve_steps

    solved_q = discrepancy(orbit(k, SEQUENCES[k], solve_steps(k))).max()

    assert solved_q == pytest.approx(evaluate(built_in_scheme("worst-case", k), k).max_q, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda arrays: arrays.pop("bias1"), "the array bias1 is missing"),
        (lambda arrays: arrays.update(weight1=np.zeros((3, 3))), "layer 1 has the wrong shape"),
        (lambda arrays: arrays.update(weight2=np.zeros((64, 2)), bias2=np.zeros(2)), "has 2 outputs, not 1"),
        (lambda arrays: arrays.update(step_range=np.array([0.5, 2])), "steps are not between 1 and 2"),
        (lambda arrays: arrays.update(wait_range=np.array([0, 2])), "waits are not a range of positive"),
        (lambda arrays: arrays.update(wait_range=np.array([1, 2])), "has 1 outputs, not 6"),
    ],
)
def test_arrays_that_are_no_network_are_refused(tmp_path, change, cause):
    arrays, record = load_weights(shipped_weights(4), "discrepancy")
    change(arrays)
    save_weights(tmp_path / "own.npz", arrays, record)

    with pytest.raises(PolicyError, match=f"own.npz is damaged.*{cause}"):
        load_network(tmp_path / "own.npz", 4)
