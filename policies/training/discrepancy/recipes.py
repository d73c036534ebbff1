"""The named sets of hyperparameters. The policy is evaluated and checkpointed after each round."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DdpgRecipe:
    """The defaults are the paper's. A tick is one action in every environment, and one update."""

    rounds: int = 600
    ticks_per_round: int = 10_000
    environments: int = 1
    episode_ticks: int = 10_000
    random_start_share: float = 0.0  # The other episodes start from even gaps.
    reward_scale: float = 5.0
    discount: float = 0.99
    critic_learning_rate: float = 1e-3
    actor_learning_rate: float = 1e-4
    decay_learning_rates: bool = False
    target_lag: float = 0.001
    batch_size: int = 32
    replay_size: int = 1_000_000
    annealing_share: float = 0.5  # Of all ticks: the paper's 3 million.
    final_rank_epsilon: float = 0.1
    final_noise_scale: float = 0.1
    noise_reversion: float = 0.3
    noise_deviation: float = 0.1
    certainty_price: float = 0.0  # Keeps the softmax from freezing on one rank; annealed to zero.
    wait_range: tuple[float, float] | None = None  # Limits on k × (step − 1); None allows any step.


@dataclass(frozen=True)
class RankwiseRecipe:
    """DDPG with a step for each rank. A tick is one action in every environment, and one update."""

    rounds: int = 20
    ticks_per_round: int = 200
    environments: int = 32
    episode_ticks_per_device: int = 8  # This is the mean; each episode ends at a random tick.
    random_start_share: float = 0.7  # The other episodes start from even gaps.
    discount: float = 0.9
    critic_learning_rate: float = 3e-3
    actor_learning_rate: float = 2e-3
    target_lag: float = 0.05
    critic_batch_size: int = 256
    actor_batch_size: int = 64  # The critic rates every rank of these states, so they cost more.
    replay_size: int = 30_000
    wait_range: tuple[float, float] = (0.75, 2.5)  # These limit step − 1, as a multiple of the largest gap.
    # Each pair below moves from its first value to its second over this share of the ticks.
    annealing_share: float = 0.5
    random_ranks_per_k_actions: tuple[float, float] = (1.2, 0.4)
    wait_noise: tuple[float, float] = (0.1, 0.01)  # This is the deviation of the wait's logarithm.
    certainty_price: tuple[float, float] = (0.1, 0.002)  # It keeps the softmax from freezing on one rank.


@dataclass(frozen=True)
class ValueRecipe:
    """A sweep plays `sweep_actions` in every environment, then fits the network to what it saw."""

    rounds: int = 20
    sweeps_per_round: int = 15
    environments: int = 512
    sweep_actions: int = 16
    discount: float = 0.95
    trace_decay: float = 0.8  # The λ of TD(λ).
    learning_rate: float = 3e-3
    batch_size: int = 256
    restart_share: float = 0.15  # Of the environments, before each sweep.
    random_start_share: float = 0.8
    exploring_share: float = 0.2  # Of the actions: these draw their rank by its cost.
    temperature: float = 0.1
    disturbed_share: float = 0.03  # Of the actions: these have their wait off by up to `wait_error`.
    wait_error: float = 0.2


Recipe = DdpgRecipe | RankwiseRecipe | ValueRecipe

DEFAULT_RECIPE = "fast"
RECIPES: dict[str, Recipe] = {
    "fast": DdpgRecipe(
        rounds=30,
        ticks_per_round=250,
        environments=32,
        episode_ticks=50,
        random_start_share=0.5,
        discount=0.8,
        critic_learning_rate=2e-3,
        actor_learning_rate=1e-3,
        decay_learning_rates=True,
        target_lag=0.02,
        batch_size=128,
        replay_size=100_000,
        certainty_price=0.5,
        wait_range=(1.0, 3.0),
    ),
    "paper": DdpgRecipe(),
    "actor": RankwiseRecipe(),
    "value": ValueRecipe(),
}
