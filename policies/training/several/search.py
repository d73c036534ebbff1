"""Evolution strategies for one band of the total number of backups.

Each random change of the weights is tried both ways on one job. Many such pairs estimate a gradient, and
Adam follows it. The changes also blur the luck of falling into one cycle of drops rather than another.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from policies.exposure.networks import Floats
from policies.several.network import PARAMETER_COUNT, unflatten
from policies.training.several.fitness import Trial
from policies.training.several.scenarios import draw, nightly

# Capacities and the days between swaps, of nightly jobs that many users have.
_COMMON_JOBS = [
    ((capacity,) * k, swap_days)
    for k, capacity in ((2, 2), (2, 4), (2, 8), (3, 6), (2, 30), (3, 30))
    for swap_days in (0, 7)
]
_COMMON_SHARE = 0.06
_TRIAL_REUSE = 6  # Each drawn job is played about this often, so that greedy's own run costs little.


@dataclass(frozen=True)
class JointRecipe:
    first_total: int
    last_total: int
    generations: int
    pairs: int
    spread: float  # Of the random changes, at the start. It shrinks to half.
    learning_rate: float  # At the start. It shrinks to zero.


def train_joint_band(recipe: JointRecipe, seed: int) -> Iterator[Floats]:
    """Yields the parameters after each generation."""
    rng = np.random.default_rng([seed, recipe.first_total, recipe.last_total])
    trials = _Trials(recipe, rng)
    parameters = _greedy_parameters(rng, recipe.first_total)
    momentum, energy = np.zeros((2, PARAMETER_COUNT))
    for generation in range(1, recipe.generations + 1):
        left = 1 - (generation - 1) / recipe.generations
        spread = recipe.spread * (1 + left) / 2
        changes = rng.standard_normal((recipe.pairs, PARAMETER_COUNT))
        slopes = np.array([trials.slope(parameters, spread * change) for change in changes])
        # A few jobs swing far more than the rest, and must not decide the direction alone.
        limit = 3 * np.abs(slopes).mean() + 1e-12
        gradient = slopes.clip(-limit, limit) @ changes / (limit * recipe.pairs)
        momentum += 0.1 * (gradient - momentum)
        energy += max(0.01, 1 / generation) * (gradient**2 - energy)
        parameters = parameters - recipe.learning_rate * left * momentum / (np.sqrt(energy) + 1e-9)
        yield parameters


class _Trials:
    """A pool of jobs that is renewed as it is used."""

    def __init__(self, recipe: JointRecipe, rng: np.random.Generator) -> None:
        self._recipe = recipe
        self._rng = rng
        self._pool = [self._draw() for _ in range(4 * recipe.pairs)]
        self._common = [
            Trial(nightly(capacities, swap_days), recipe.first_total)
            for capacities, swap_days in _COMMON_JOBS
            if recipe.first_total <= sum(capacities) <= recipe.last_total
        ]

    def slope(self, parameters: Floats, change: Floats) -> float:
        """By how much this change costs more than its opposite, on a job from the pool."""
        trial = self._pick()
        return trial.cost(unflatten(parameters + change)) - trial.cost(unflatten(parameters - change))

    def _pick(self) -> Trial:
        rng = self._rng
        if self._common and rng.random() < _COMMON_SHARE:
            return self._common[rng.integers(len(self._common))]
        index = rng.integers(len(self._pool))
        if rng.random() < 1 / _TRIAL_REUSE:
            self._pool[index] = self._draw()
        return self._pool[index]

    def _draw(self) -> Trial:
        return Trial(
            draw(self._rng, self._recipe.first_total, self._recipe.last_total), self._recipe.first_total
        )


def _greedy_parameters(rng: np.random.Generator, total: int) -> Floats:
    """A random hidden layer with silent outputs: the search starts from the greedy policy."""
    parameters = np.zeros(PARAMETER_COUNT)
    network = unflatten(parameters)
    for layer in (network.input, network.context):
        layer[:] = rng.normal(0, 0.3, layer.shape)
    # Few backups do best with long waits. Many do best with short ones, and more so if dwell times are short.
    haste = min(2.4, 0.3 * total)
    network.wait[:3] = haste, 0.0, -haste / 3
    return parameters
