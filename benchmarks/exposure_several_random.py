"""The learned policy against the joint greedy, on random jobs: python benchmarks/exposure_several_random.py

The jobs are drawn as a user would set them up, by other code and other seeds than in training.
"""

import argparse
import math
import random
import statistics
from dataclasses import dataclass, replace

from policies.comparison import Outcome, try_out
from policies.exposure.score import standard_period_s
from policies.model import DAY_S, Settings
from scheduler.cli.study.options import describe_setup

HOUR_S = 3600.0


@dataclass(frozen=True)
class Job:
    settings: Settings
    capacities: list[int]
    swap_every_s: float | None

    def outcome(self, name: str) -> Outcome:
        settings, duration_s = replace(self.settings, name=name), standard_period_s(self.settings)[1]
        k = len(self.capacities)
        return try_out(settings, k, duration_s, capacities=self.capacities, swap_every_s=self.swap_every_s)

    def __str__(self) -> str:
        return describe_setup(self.settings, self.capacities, self.swap_every_s, None).replace("\n", " ")


def draw_job(rng: random.Random) -> Job:
    """Half of the jobs keep the default model and a backup a night; the others vary these too."""
    k, largest = rng.randint(1, 6), rng.choice([8, 16, 32, 32, 64, 256])
    capacities = [1]
    while max(capacities) == 1:
        capacities = [int(math.exp(rng.uniform(0, math.log(largest + 1)))) for _ in range(k)]
    settings = Settings(min_interval_s=DAY_S, device_loss=rng.choice([0.05, 0.1, 0.2, 0.2, 0.2, 0.35, 0.5]))
    if rng.random() < 0.5:
        horizon_s = rng.choice([30, 90, 180, 365]) * DAY_S
        intervals_s = [
            hours * HOUR_S for hours in (2, 6, 12, 24, 48, 168) if 10 <= horizon_s / HOUR_S / hours <= 400
        ]
        interval_s = rng.choice(intervals_s)
        settings = replace(
            settings,
            min_interval_s=interval_s / rng.choice([1, 1, 2]),
            max_interval_s=interval_s,
            horizon_s=horizon_s,
            typical_dwell_s=round(horizon_s / rng.uniform(4, 40) / HOUR_S) * HOUR_S,
        )
    swaps_s = [
        days * DAY_S for days in (1, 3, 7, 7, 7, 14, 30) if days * DAY_S >= (settings.max_interval_s or 0)
    ]
    return Job(settings, capacities, rng.choice(swaps_s) if k > 1 and rng.random() < 0.5 else None)


def summarise(label: str, ratios: list[float]) -> None:
    if ratios:
        print(
            f"{label}, {len(ratios)} jobs: mean {statistics.mean(ratios) - 1:+.2%}, "
            f"median {statistics.median(ratios) - 1:+.2%}, best {min(ratios) - 1:+.2%}, "
            f"worst {max(ratios) - 1:+.2%}, more than 1% worse: {sum(ratio > 1.01 for ratio in ratios)}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=730915)  # Seeds 1, 8264 and 40417 served for tuning.
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    results = []
    for _ in range(arguments.count):
        job = draw_job(rng)
        ratio = job.outcome("learned").score.loss_s / job.outcome("greedy").score.loss_s
        results.append((sum(job.capacities), ratio))
        print(f"{ratio - 1:+7.2%} {job}", flush=True)
    summarise("all", [ratio for _, ratio in results])
    for low, high in ((2, 12), (13, 48), (49, 6 * 256)):
        summarise(f"{low} to {high} backups", [ratio for total, ratio in results if low <= total <= high])


if __name__ == "__main__":
    main()
