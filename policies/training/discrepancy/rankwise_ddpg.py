"""DDPG with a step for each rank: the method that made the shipped actors.

The loop is the paper's: explore, remember, fit the critic to the target networks' estimate, and move
the actor up the critic's gradient. The networks differ. The actor gives every rank its own step, and
the critic is shown an action as the gaps that it leads to, so that it need not learn what a merge does.
"""

from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from policies.discrepancy.networks import Perceptron, RankwiseActor, rankwise_inputs
from policies.discrepancy.process import MAX_STEP, Floats, act, advance, merge, reward
from policies.training.discrepancy.ddpg import ReplayBuffer
from policies.training.discrepancy.learner import (
    TYPICAL_Q,
    decayed,
    export_layers,
    follow,
    perceptron,
    starting_gaps,
)
from policies.training.discrepancy.recipes import RankwiseRecipe

# Random starts have rewards far below the usual. A loss that is linear beyond this width keeps them
# from drowning the small differences between good actions.
HUBER_WIDTH = 0.5


class Actor(nn.Module):
    """The trainable form of `RankwiseActor`."""

    def __init__(self, k: int, wait_range: tuple[float, float]) -> None:
        super().__init__()
        self.core = perceptron(2 * k - 1, 2 * (k - 1))
        self.wait_range = wait_range

    def forward(self, gaps: Floats) -> tuple[Tensor, Tensor]:
        """For each row of `gaps` and each rank: the logarithm of its probability, and its wait."""
        scores, places = self.core(_tensor(rankwise_inputs(gaps))).chunk(2, dim=1)
        shortest, longest = self.wait_range
        largest_gaps = _tensor(gaps.max(axis=1, keepdims=True))
        waits = largest_gaps * (shortest + (longest - shortest) * places.sigmoid())
        return scores.log_softmax(dim=1), waits.clamp(max=MAX_STEP - 1)

    def as_scheme(self) -> RankwiseActor:
        """The actor as the daemon runs it. It shares this module's memory, so it follows the training."""
        linear = [layer for layer in self.core if isinstance(layer, nn.Linear)]
        layers = tuple((layer.weight.detach().numpy().T, layer.bias.detach().numpy()) for layer in linear)
        return RankwiseActor(Perceptron(layers), *self.wait_range)


class Critic(nn.Module):
    def __init__(self, k: int) -> None:
        super().__init__()
        self.core = perceptron(2 * k - 1, 1)

    def forward(self, outcomes: Tensor) -> Tensor:
        """The values of actions, each given as the gaps that it leads to, in any unit of time."""
        # These are the inputs of `value_inputs`, written in torch so that the gradient reaches the step.
        relative = outcomes / outcomes.amax(dim=-1, keepdim=True)
        merged = relative[..., :-1] + relative[..., 1:]
        values: Tensor = self.core(torch.cat([4 * relative - 3, 4 * merged.clamp(1, 1.5) - 5], dim=-1))
        return values[..., 0]


class RankwiseDdpg:
    def __init__(self, k: int, recipe: RankwiseRecipe, rng: np.random.Generator) -> None:
        self.k, self.recipe, self.rng = k, recipe, rng
        self.actor, self.critic = Actor(k, recipe.wait_range), Critic(k)
        self.target_actor, self.target_critic = deepcopy(self.actor), deepcopy(self.critic)
        self.scheme, self.target_scheme = self.actor.as_scheme(), self.target_actor.as_scheme()
        self.actor_weights = list(self.actor.parameters())
        self.weights = [*self.actor_weights, *self.critic.parameters()]
        self.target_weights = [*self.target_actor.parameters(), *self.target_critic.parameters()]
        self.actor_optimiser = torch.optim.Adam(self.actor_weights, recipe.actor_learning_rate, fused=True)
        self.critic_optimiser = torch.optim.Adam(
            self.critic.parameters(), recipe.critic_learning_rate, fused=True
        )
        # The critic knows an action by its outcome, so a transition is a reward and the next state.
        self.replay = ReplayBuffer(k, recipe.replay_size, widths=(1, k))
        self.gaps = starting_gaps(k, recipe.environments, recipe.random_start_share, rng)
        # Taking a typical reward off every reward changes no choice, and keeps the values near zero.
        self.typical_reward = float(reward(np.full(k, TYPICAL_Q / (k + 1))))

    def train_round(self, index: int) -> None:
        recipe = self.recipe
        for tick in range(index * recipe.ticks_per_round, (index + 1) * recipe.ticks_per_round):
            progress = tick / (recipe.rounds * recipe.ticks_per_round)
            self.actor_optimiser.param_groups[0]["lr"] = decayed(recipe.actor_learning_rate, progress)
            self.critic_optimiser.param_groups[0]["lr"] = decayed(recipe.critic_learning_rate, progress)
            exploration = max(0.0, 1 - progress / recipe.annealing_share)
            self._restart_some_episodes()
            self._play(exploration)
            rewards, outcomes = self.replay.sample(recipe.critic_batch_size, self.rng)
            self._update_critic(rewards[:, 0], outcomes)
            self._update_actor(outcomes[: recipe.actor_batch_size].numpy(), exploration)
            follow(self.target_weights, self.weights, recipe.target_lag)

    def _restart_some_episodes(self) -> None:
        ended = self.rng.random(len(self.gaps)) < 1 / (self.recipe.episode_ticks_per_device * self.k)
        if ended.any():
            count = int(ended.sum())
            self.gaps[ended] = starting_gaps(self.k, count, self.recipe.random_start_share, self.rng)

    def _play(self, exploration: float) -> None:
        """Act once in every environment, with ε-greedy ranks and noise on the waits."""
        recipe, rng, count = self.recipe, self.rng, len(self.gaps)
        costs, steps_by_rank = self.scheme.weigh(self.gaps)
        # A wrong rank spoils the gaps for about k actions, so ε must fall as k grows.
        epsilon = _annealed(recipe.random_ranks_per_k_actions, exploration) / self.k
        ranks = np.where(
            rng.random(count) < epsilon, rng.integers(self.k - 1, size=count), costs.argmin(axis=1)
        )
        noise = rng.lognormal(sigma=_annealed(recipe.wait_noise, exploration), size=count)
        steps = 1 + noise * (steps_by_rank[np.arange(count), ranks] - 1)
        self.gaps[:] = advance(self.gaps, ranks, np.minimum(steps, MAX_STEP))
        self.replay.add(reward(self.gaps) - self.typical_reward, self.gaps)

    def _update_critic(self, rewards: Tensor, outcomes: Tensor) -> None:
        # No state is terminal: an episode ends only because its time is up.
        gaps = outcomes.numpy()
        with torch.no_grad():
            to_come = self.target_critic(_tensor(advance(gaps, *act(self.target_scheme, gaps))))
        targets = rewards + self.recipe.discount * to_come
        loss = nn.functional.smooth_l1_loss(self.critic(outcomes), targets, beta=HUBER_WIDTH)
        self.critic_optimiser.zero_grad()
        torch.autograd.backward(loss)
        self.critic_optimiser.step()

    def _update_actor(self, gaps: Floats, exploration: float) -> None:
        log_chances, waits = self.actor(gaps)
        kept_gaps = _tensor(merge(gaps[:, None], np.arange(self.k - 1)))
        values_by_rank = self.critic(torch.cat([kept_gaps, waits[..., None]], dim=-1))
        value = (log_chances.exp() * values_by_rank).sum(dim=1).mean()
        # Unlike entropy, cross-entropy from the uniform distribution still pulls on a saturated softmax.
        certainty = -log_chances.mean()
        loss = _annealed(self.recipe.certainty_price, exploration) * certainty - value
        self.actor_optimiser.zero_grad()
        torch.autograd.backward(loss, inputs=self.actor_weights)
        self.actor_optimiser.step()

    def arrays(self) -> dict[str, Floats]:
        return {**export_layers(self.actor.core), "wait_range": np.array(self.recipe.wait_range)}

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
            "rng": self.rng,
        }


def _annealed(first_and_last: tuple[float, float], exploration: float) -> float:
    first, last = first_and_last
    return last + exploration * (first - last)


def _tensor(array: Floats) -> Tensor:
    return torch.from_numpy(array.astype(np.float32, copy=False))
