"""One training from start to end: rounds, evaluation, checkpoints, and the best policy's file."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from policies.discrepancy.evaluation import MIN_PACE, evaluate, recovered_mean_q
from policies.discrepancy.networks import Arrays, network_from_arrays
from policies.discrepancy.process import random_gaps
from policies.discrepancy.schemes import OBJECTIVE
from policies.training.discrepancy.checkpoint import load_checkpoint, save_checkpoint
from policies.training.discrepancy.ddpg import Ddpg
from policies.training.discrepancy.learner import Learner
from policies.training.discrepancy.rankwise_ddpg import RankwiseDdpg
from policies.training.discrepancy.recipes import RECIPES, DdpgRecipe, RankwiseRecipe, Recipe, ValueRecipe
from policies.training.discrepancy.value_iteration import ValueIteration
from policies.weights import save_weights

RANDOM_STARTS = 32


@dataclass(frozen=True)
class Training:
    k: int
    recipe_name: str
    seed: int = 0
    rounds: int | None = None  # None: as many as the recipe says.

    @property
    def recipe(self) -> Recipe:
        recipe = RECIPES[self.recipe_name]
        return recipe if self.rounds is None else replace(recipe, rounds=self.rounds)

    @property
    def command(self) -> str:
        options = f"--k {self.k} --recipe {self.recipe_name} --seed {self.seed}"
        rounds = "" if self.rounds is None else f" --rounds {self.rounds}"
        return f"backupd train --objective {OBJECTIVE} {options}{rounds}"


@dataclass
class Progress:
    """`scores[n]` is the policy's after n rounds; the untrained network is never kept as the best."""

    scores: list[dict[str, float]] = field(default_factory=list)
    best_round: int = 0
    best_arrays: dict[str, torch.Tensor] = field(default_factory=dict)

    def add(self, arrays: Arrays, k: int) -> None:
        self.scores.append(_score(arrays, k))
        if self.best_round == 0 or _badness(self.scores[-1]) <= _badness(self.scores[self.best_round]):
            self.best_round = len(self.scores) - 1
            self.best_arrays = {name: torch.tensor(array) for name, array in arrays.items()}


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


def train(
    training: Training,
    output: Path,
    resume: bool = False,
    report: Callable[[int, int, dict[str, float]], None] = lambda done, total, best: None,
) -> dict[str, Any]:
    """Write the best policy to `output` and return its record.

    After each round, `report` gets the rounds done, their total, and the best score so far.
    """
    k, recipe, checkpoint = training.k, training.recipe, checkpoint_path(output)
    learner = _make_learner(training)
    identity = {"k": k, "seed": training.seed, "recipe": training.recipe_name, "settings": asdict(recipe)}
    if resume:
        progress = Progress(**load_checkpoint(checkpoint, identity, learner.parts()))
    else:
        progress = Progress()
        progress.add(learner.arrays(), k)
    for index in range(len(progress.scores) - 1, recipe.rounds):
        learner.train_round(index)
        progress.add(learner.arrays(), k)
        save_checkpoint(checkpoint, identity, learner.parts(), vars(progress))
        report(index + 1, recipe.rounds, progress.scores[progress.best_round])

    record = {
        "objective": OBJECTIVE,
        **identity,
        "method": "fitted value iteration" if isinstance(recipe, ValueRecipe) else "DDPG",
        "command": training.command,
        "versions": {"torch": str(torch.__version__), "numpy": np.__version__},
        "best_round": progress.best_round,
        "mean_q_by_round": [score["mean_q"] for score in progress.scores],
        "recovered_mean_q_by_round": [score["recovered_mean_q"] for score in progress.scores],
        "pace_by_round": [score["pace"] for score in progress.scores],
        "untrained": progress.scores[0],
        "best": progress.scores[progress.best_round],
    }
    save_weights(output, {name: tensor.numpy() for name, tensor in progress.best_arrays.items()}, record)
    checkpoint.unlink(missing_ok=True)
    return record


def _make_learner(training: Training) -> Learner:
    # Networks this small gain nothing from threads, and one thread keeps a run repeatable.
    torch.set_num_threads(1)
    rng, recipe = np.random.default_rng(training.seed), training.recipe
    torch.manual_seed(int(rng.integers(2**63)))
    if isinstance(recipe, DdpgRecipe):
        return Ddpg(training.k, recipe, rng)
    if isinstance(recipe, RankwiseRecipe):
        return RankwiseDdpg(training.k, recipe, rng)
    return ValueIteration(training.k, recipe, rng)


def _score(arrays: Arrays, k: int) -> dict[str, float]:
    network = network_from_arrays(arrays, k)
    result = evaluate(network, k)
    starts = random_gaps(k, RANDOM_STARTS, np.random.default_rng(k))
    return {
        "mean_q": result.mean_q,
        "max_q": result.max_q,
        "mean_step": result.mean_step,
        "pace": result.pace,
        "recovered_mean_q": float(recovered_mean_q(network, starts).mean()),
    }


def _badness(score: dict[str, float]) -> tuple[bool, float]:
    """Any policy that keeps pace beats any that does not. Rounded, so that a tie goes to more training."""
    return score["pace"] < MIN_PACE, round(score["mean_q"] + score["recovered_mean_q"], 4)
