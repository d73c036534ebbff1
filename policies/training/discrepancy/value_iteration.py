"""Fitted value iteration with TD(λ) targets: the method that made the networks of the `learned` policy.

The process is known and deterministic, so no actor is needed. The network learns the discounted
q that follows a state, and the policy tries each rank against it.
"""

from typing import Any

import numpy as np
import torch
from torch import nn

from policies.discrepancy.networks import Perceptron, ValueNetwork, value_inputs
from policies.discrepancy.process import Floats, advance, disturb, random_gaps
from policies.training.discrepancy.learner import TYPICAL_Q, decayed, export_layers, perceptron, starting_gaps
from policies.training.discrepancy.recipes import ValueRecipe

HUBER_WIDTH = 0.1


class ValueIteration:
    def __init__(self, k: int, recipe: ValueRecipe, rng: np.random.Generator) -> None:
        self.k, self.recipe, self.rng = k, recipe, rng
        self.network = perceptron(2 * k - 1, 1)
        self.optimiser = torch.optim.Adam(self.network.parameters(), recipe.learning_rate, fused=True)
        self.gaps = random_gaps(k, recipe.environments, rng)

    def train_round(self, index: int) -> None:
        recipe = self.recipe
        self.optimiser.param_groups[0]["lr"] = decayed(recipe.learning_rate, index / recipe.rounds)
        for _ in range(recipe.sweeps_per_round):
            restarting = self.rng.random(len(self.gaps)) < recipe.restart_share
            self.gaps[restarting] = starting_gaps(
                self.k, int(restarting.sum()), recipe.random_start_share, self.rng
            )
            self._fit(*self._sweep())

    def _sweep(self) -> tuple[Floats, Floats]:
        """Play, and return the states met with the cost to come from each."""
        recipe = self.recipe
        policy = ValueNetwork(Perceptron.from_arrays(self.arrays(), 2 * self.k - 1, 1))
        trace = [self._play(policy) for _ in range(recipe.sweep_actions)]
        states, best_costs, followed = map(np.stack, zip(*trace, strict=True))
        estimates = policy.cost_to_come(states)
        # Taking a typical q off every cost changes no choice, and keeps the targets near zero.
        targets = recipe.discount * (best_costs - TYPICAL_Q)
        for tick in reversed(range(recipe.sweep_actions - 1)):
            # What came after an exploring or disturbed action says nothing about the best one.
            surprise = followed[tick] * (targets[tick + 1] - estimates[tick + 1])
            targets[tick] += recipe.discount * recipe.trace_decay * surprise
        return states.reshape(-1, self.k), targets.reshape(-1, 1)

    def _play(self, policy: ValueNetwork) -> tuple[Floats, Floats, Floats]:
        """Act once. Return the states, their best costs, and 1 where the best action was taken."""
        recipe, rng, states = self.recipe, self.rng, self.gaps.copy()
        costs, steps_by_rank = policy.weigh(states)
        exploring = rng.random((len(states), 1)) < recipe.exploring_share
        ranks = (costs - exploring * rng.gumbel(scale=recipe.temperature, size=costs.shape)).argmin(axis=1)
        steps = steps_by_rank[np.arange(len(states)), ranks]
        disturbed = rng.random(len(states)) < recipe.disturbed_share
        steps = np.where(disturbed, disturb(steps, recipe.wait_error, rng), steps)
        self.gaps[:] = advance(states, ranks, steps)
        followed = (ranks == costs.argmin(axis=1)) & ~disturbed
        return states, costs.min(axis=1), followed.astype(np.float32)

    def _fit(self, states: Floats, targets: Floats) -> None:
        inputs, wanted = torch.from_numpy(value_inputs(states)).float(), torch.from_numpy(targets).float()
        for batch in torch.split(torch.from_numpy(self.rng.permutation(len(states))), self.recipe.batch_size):
            loss = nn.functional.smooth_l1_loss(self.network(inputs[batch]), wanted[batch], beta=HUBER_WIDTH)
            self.optimiser.zero_grad()
            torch.autograd.backward(loss)
            self.optimiser.step()

    def arrays(self) -> dict[str, Floats]:
        return export_layers(self.network)

    def parts(self) -> dict[str, Any]:
        return {"network": self.network, "optimiser": self.optimiser, "gaps": self.gaps, "rng": self.rng}
