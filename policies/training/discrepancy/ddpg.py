"""Deep deterministic policy gradients for the hybrid action, after Debus, Müller and Böttinger.

A relaxed action is k numbers from 0 to 1: a distribution over the k−1 ranks, then the step's
place in its range. The environment takes the likeliest rank.
"""

from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from policies.discrepancy.networks import actor_inputs
from policies.discrepancy.process import MAX_STEP, MIN_STEP, Floats, advance, even_gaps, reward
from policies.training.discrepancy.learner import (
    HIDDEN_UNITS,
    decayed,
    export_layers,
    follow,
    perceptron,
    starting_gaps,
)
from policies.training.discrepancy.recipes import DdpgRecipe


class Actor(nn.Module):
    def __init__(self, k: int) -> None:
        super().__init__()
        self.core = perceptron(k, k)

    def forward(self, states: Tensor) -> Tensor:
        outputs = self.core(states)
        return torch.cat([outputs[:, :-1].softmax(dim=1), outputs[:, -1:].sigmoid()], dim=1)


class Critic(nn.Module):
    def __init__(self, k: int) -> None:
        super().__init__()
        self.state_branch = nn.Sequential(
            nn.Linear(k, HIDDEN_UNITS), nn.ReLU(), nn.Linear(HIDDEN_UNITS, HIDDEN_UNITS)
        )
        self.action_branch = nn.Linear(k, HIDDEN_UNITS)
        self.core = perceptron(2 * HIDDEN_UNITS, 1)

    def forward(self, states: Tensor, actions: Tensor) -> Tensor:
        branches = [self.state_branch(states), self.action_branch(4 * actions - 2)]
        values: Tensor = self.core(torch.cat(branches, dim=1))
        return values


class ReplayBuffer:
    """The latest transitions, one a row. The default columns are state, action, reward and next state."""

    def __init__(self, k: int, size: int, widths: tuple[int, ...] | None = None) -> None:
        self.widths = widths or (k, k, 1, k)
        self.rows = np.zeros((size, sum(self.widths)), np.float32)
        self.added = np.zeros((), np.int64)

    def add(self, *columns: Floats) -> None:
        rows = np.column_stack(columns)
        self.rows[(self.added + np.arange(len(rows))) % len(self.rows)] = rows
        self.added += len(rows)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Tensor, ...]:
        chosen = rng.integers(min(int(self.added), len(self.rows)), size=count)
        return torch.split(torch.from_numpy(self.rows[chosen]), list(self.widths), dim=1)


class Ddpg:
    def __init__(self, k: int, recipe: DdpgRecipe, rng: np.random.Generator) -> None:
        self.k, self.recipe, self.rng = k, recipe, rng
        waits = np.array(recipe.wait_range or (0, k)) / k
        self.step_range = (1 + waits).clip(MIN_STEP, MAX_STEP)
        self.actor, self.critic = Actor(k), Critic(k)
        self.target_actor, self.target_critic = deepcopy(self.actor), deepcopy(self.critic)
        self.actor_weights = list(self.actor.parameters())
        self.weights = [*self.actor_weights, *self.critic.parameters()]
        self.target_weights = [*self.target_actor.parameters(), *self.target_critic.parameters()]
        self.actor_optimiser = torch.optim.Adam(self.actor_weights, recipe.actor_learning_rate, fused=True)
        self.critic_optimiser = torch.optim.Adam(
            self.critic.parameters(), recipe.critic_learning_rate, fused=True
        )
        self.replay = ReplayBuffer(k, recipe.replay_size)
        self.gaps = even_gaps(k, recipe.environments)
        self.noise = np.zeros(recipe.environments)

    def train_round(self, index: int) -> None:
        recipe = self.recipe
        if recipe.decay_learning_rates:
            progress = index / recipe.rounds
            self.actor_optimiser.param_groups[0]["lr"] = decayed(recipe.actor_learning_rate, progress)
            self.critic_optimiser.param_groups[0]["lr"] = decayed(recipe.critic_learning_rate, progress)
        annealing_ticks = recipe.annealing_share * recipe.rounds * recipe.ticks_per_round
        for tick in range(index * recipe.ticks_per_round, (index + 1) * recipe.ticks_per_round):
            if tick % recipe.episode_ticks == 0:
                self.gaps[:] = starting_gaps(self.k, len(self.gaps), recipe.random_start_share, self.rng)
                self.noise[:] = 0
            exploration = max(0.0, 1 - tick / annealing_ticks)
            self._play(exploration)
            states, actions, rewards, next_states = self.replay.sample(recipe.batch_size, self.rng)
            self._update_critic(states, actions, rewards, next_states)
            self._update_actor(states, exploration)
            follow(self.target_weights, self.weights, recipe.target_lag)

    def _play(self, exploration: float) -> None:
        states = actor_inputs(self.gaps)
        with torch.no_grad():
            actions = self.actor(torch.from_numpy(states).float()).numpy()
        self._explore(actions, exploration)
        steps = np.interp(actions[:, -1], (0, 1), self.step_range)
        self.gaps[:] = advance(self.gaps, actions[:, :-1].argmax(axis=1), steps)
        rewards = reward(self.gaps, self.recipe.reward_scale)
        self.replay.add(states, actions, rewards, actor_inputs(self.gaps))

    def _explore(self, actions: Floats, exploration: float) -> None:
        """Make the ranks ε-greedy, and add Ornstein-Uhlenbeck noise to the steps."""
        recipe, count = self.recipe, len(actions)
        at_random = self.rng.random(count) < max(exploration, recipe.final_rank_epsilon)
        actions[at_random, :-1] = np.eye(self.k - 1)[self.rng.integers(self.k - 1, size=at_random.sum())]
        self.noise += self.rng.normal(-recipe.noise_reversion * self.noise, recipe.noise_deviation)
        noise_scale = max(exploration, recipe.final_noise_scale)
        actions[:, -1] = (actions[:, -1] + noise_scale * self.noise).clip(0, 1)

    def _update_critic(self, states: Tensor, actions: Tensor, rewards: Tensor, next_states: Tensor) -> None:
        # No state is terminal: an episode ends only because its time is up.
        with torch.no_grad():
            to_come = self.target_critic(next_states, self.target_actor(next_states))
        loss = nn.functional.mse_loss(self.critic(states, actions), rewards + self.recipe.discount * to_come)
        self.critic_optimiser.zero_grad()
        torch.autograd.backward(loss)
        self.critic_optimiser.step()

    def _update_actor(self, states: Tensor, exploration: float) -> None:
        actions = self.actor(states)
        # Cross-entropy from the uniform distribution: unlike entropy, it still pulls on a saturated softmax.
        certainty = -(actions[:, :-1] + 1e-20).log().mean()
        loss = self.recipe.certainty_price * exploration * certainty - self.critic(states, actions).mean()
        self.actor_optimiser.zero_grad()
        torch.autograd.backward(loss, inputs=self.actor_weights)
        self.actor_optimiser.step()

    def arrays(self) -> dict[str, Floats]:
        return {**export_layers(self.actor.core), "step_range": self.step_range}

    def parts(self) -> dict[str, Any]:
        return {
            "actor": self.actor,
            "critic": self.critic,
            "target_actor": self.target_actor,
            "target_critic": self.target_critic,
            "actor_optimiser": self.actor_optimiser,
            "critic_optimiser": self.critic_optimiser,
            "replay_rows": self.replay.rows,
            "replay_added": self.replay.added,
            "gaps": self.gaps,
            "noise": self.noise,
            "rng": self.rng,
        }
