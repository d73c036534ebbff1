"""CMA-ES for one band of device counts."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import cma
import numpy as np

from policies.exposure.networks import PARAMETER_COUNT, Floats, unflatten
from policies.training.exposure.fitness import Exam, Trial
from policies.training.exposure.scenarios import at_default_dwell, draw

_POPULATION = 24
_COMMON_K = (2, 3, 4, 6, 8, 12, 16, 32)
_FREE_WEIGHT = 0.2  # Of the default settings with intervals free from 1 to 90 days.
_HARD_REGRET = 0.004
_POLISH_SHARE = 0.12  # Of the generations.


@dataclass(frozen=True)
class Recipe:
    first_k: int
    last_k: int
    generations: int
    trials: int  # Drawn afresh for each generation.
    step_size: float
    daily_weight: float = 0.5  # Of the default settings with daily backups. All drawn trials weigh 1.
    scouts: int = 0  # Short searches from greedy, of which the best is the start of the real one.


def train_band(recipe: Recipe, seed: int) -> Iterator[Floats]:
    """Explore on ever new trials, then polish on a larger set that stays the same.

    Yields the best parameters known after each generation.
    """
    rng = np.random.default_rng([seed, recipe.first_k])
    examiner = _Examiner(recipe, rng)
    polishing = max(1, round(_POLISH_SHARE * recipe.generations))
    start = _scout(recipe, seed) if recipe.scouts else _greedy_parameters(rng, recipe.first_k)
    search = _start_search(start, recipe.step_size, rng)
    average = np.array(search.mean)
    for _ in range(recipe.generations - polishing):
        _advance(search, examiner.set_exam(np.array(search.mean), recipe.trials))
        # The mean wanders with each generation's luck; its running average does not.
        average += (search.mean - average) * min(1.0, 20 / recipe.generations)
        yield average.copy()
    exam = examiner.set_exam(average, 4 * recipe.trials)
    search = _start_search(average, search.sigma / 4, rng)
    unpolished_cost = exam.cost(average)
    for _ in range(polishing):
        _advance(search, exam)
        yield np.array(search.result.xbest) if search.result.fbest < unpolished_cost else average


def _scout(recipe: Recipe, seed: int) -> Floats:
    """Each cycle of devices is a valley of its own, and one search rarely finds the deepest."""
    generations = min(recipe.generations, 120)
    short = replace(recipe, generations=generations, trials=2, step_size=0.25, daily_weight=50, scouts=0)
    found = [list(train_band(short, seed * recipe.scouts + i))[-1] for i in range(recipe.scouts)]
    daily = Trial(at_default_dwell(recipe.first_k, 1, 1), recipe.first_k)
    return min(found, key=lambda parameters: daily.regret(unflatten(parameters)))


class _Examiner:
    """Draws trials, and remembers those that the policy lost."""

    def __init__(self, recipe: Recipe, rng: np.random.Generator) -> None:
        self._recipe, self._rng = recipe, rng
        self._hard: deque[Trial] = deque(maxlen=8 * recipe.trials)
        counts = [k for k in _COMMON_K if recipe.first_k <= k <= recipe.last_k]
        self._common = [
            (weight / len(counts), Trial(at_default_dwell(k, 1, max_days), recipe.first_k))
            for k in counts
            for weight, max_days in ((recipe.daily_weight, 1), (_FREE_WEIGHT, 90))
        ]

    def set_exam(self, parameters: Floats, size: int) -> Exam:
        first_k, last_k, networks = self._recipe.first_k, self._recipe.last_k, unflatten(parameters)
        trials = [Trial(draw(self._rng, first_k, last_k), first_k) for _ in range(2 * size)]
        self._hard.extend(trial for trial in trials if trial.regret(networks) > _HARD_REGRET)
        hard = [self._hard[i] for i in self._rng.permutation(len(self._hard))[: size // 2]]
        return Exam(trials[:size], hard, self._common)


def _greedy_parameters(rng: np.random.Generator, k: int) -> Floats:
    """Random hidden layers with silent outputs: the search starts from the greedy policy."""
    parameters = np.zeros(PARAMETER_COUNT)
    networks = unflatten(parameters)
    for layer in (networks.choice_input, networks.choice_context, networks.wait_input):
        layer[:] = rng.normal(0, 0.4, layer.shape)
    # Few devices do best with long waits. Many do best with short ones, and more so if dwell times are short.
    haste = min(2.4, 0.4 * (k - 2))
    networks.wait_direct[:3] = haste, 0.0, -haste / 3
    return parameters


def _start_search(mean: Floats, step_size: float, rng: np.random.Generator) -> cma.CMAEvolutionStrategy:
    options = {
        "popsize": _POPULATION,
        "CMA_diagonal": True,
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": np.nan,  # Leave numpy's global generator alone.
        "verbose": -9,
    }
    return cma.CMAEvolutionStrategy(mean, step_size, options)


def _advance(search: cma.CMAEvolutionStrategy, exam: Exam) -> None:
    candidates = search.ask()
    search.tell(candidates, [exam.cost(candidate) for candidate in candidates])
