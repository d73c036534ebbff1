"""The learned policy against the best other one, on random settings: python benchmarks/exposure_random.py

The settings are drawn as a user would give them, by other code and other seeds than in training.
"""

import argparse
import math
import random
import statistics
from contextlib import suppress

from policies.comparison import CONTENDERS, Outcome, settings_of, try_out
from policies.exposure.score import standard_period_s
from policies.model import DAY_S, PolicyError, Settings
from scheduler.cli.study.options import describe_settings

MOST_BACKUPS_PER_HORIZON = 1008  # Every ten minutes for a week. The run's length grows with this.


def draw_settings(rng: random.Random) -> tuple[Settings, int]:
    def log_uniform(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    k = int(log_uniform(2, 65))
    horizon_s = round(log_uniform(7, 5 * 365)) * DAY_S
    dwell_s = round(horizon_s * log_uniform(1 / 200, 1 / 2))
    shortest_s = horizon_s / MOST_BACKUPS_PER_HORIZON
    max_interval_s = 60 * round(log_uniform(shortest_s, min(28 * DAY_S, horizon_s / 2)) / 60)
    # Half of the settings leave no choice of interval, and so no edge to be had from backing up sooner.
    min_interval_s = max_interval_s / rng.choice([1, 1, 2, 10])
    return Settings("learned", "exposure", min_interval_s, max_interval_s, horizon_s, dwell_s), k


def try_all(settings: Settings, k: int) -> dict[str, Outcome]:
    outcomes = {}
    for label in CONTENDERS:
        with suppress(PolicyError):  # The discrepancy policies do not exist for every k.
            outcomes[label] = try_out(settings_of(label, settings), k, standard_period_s(settings)[1])
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=7301)  # Seed 1 was used to tune the policy.
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    ratios = []
    for _ in range(arguments.count):
        settings, k = draw_settings(rng)
        losses_s = {label: outcome.score.loss_s for label, outcome in try_all(settings, k).items()}
        learned_s = losses_s.pop("learned")
        rival = min(losses_s, key=losses_s.__getitem__)
        ratios.append(learned_s / losses_s[rival])
        print(
            f"{ratios[-1] - 1:+7.2%} on {rival:12} k={k:<2} {describe_settings(settings, None)}", flush=True
        )
    print(f"mean {statistics.mean(ratios) - 1:+.2%}, median {statistics.median(ratios) - 1:+.2%}, ", end="")
    print(f"best {min(ratios) - 1:+.2%}, worst {max(ratios) - 1:+.2%}")
    print(f"more than 1% worse: {sum(ratio > 1.01 for ratio in ratios)} of {len(ratios)}")


if __name__ == "__main__":
    main()
