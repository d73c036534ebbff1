"""Run and time `backupd train --objective discrepancy` for several k and seeds.

The paper's DDPG, retuned:       python benchmarks/discrepancy_training.py
The actors' spread over seeds:   python benchmarks/discrepancy_training.py --recipe actor --k 5 --seeds 1 2 3
The learned policy's networks:   python benchmarks/discrepancy_training.py --shipped
The ddpg policy's actors:        python benchmarks/discrepancy_training.py --shipped --recipe actor
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from policies.discrepancy.schemes import SHIPPED_KS, shipped_actor, shipped_weights
from policies.training.discrepancy.recipes import RECIPES

SHIPPED_FILES = {"value": shipped_weights, "actor": shipped_actor}


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def train(k: int, recipe: str, seed: int, output: Path) -> float:
    """Print how the training went, and return the mean q that it reached."""
    command = [sys.executable, "-m", "scheduler", "train", "--objective", "discrepancy", "--json"]
    command += ["--k", str(k), "--recipe", recipe, "--seed", str(seed), "--output", str(output)]
    started, cpu_before_s = time.monotonic(), children_cpu_s()
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    best = json.loads(result.stdout)["best"]
    print(
        f"k={k} {recipe} seed={seed}: mean q {best['mean_q']:.4f}, mean D {best['mean_step']:.4f}, "
        f"pace {best['pace']:.3f}; {children_cpu_s() - cpu_before_s:.0f} s of CPU, "
        f"{time.monotonic() - started:.0f} s in all",
        flush=True,
    )
    return float(best["mean_q"])


def train_each_seed(k: int, recipe: str, seeds: list[int], directory: Path) -> None:
    mean_qs = [train(k, recipe, seed, directory / f"k{k}-seed{seed}.npz") for seed in seeds]
    if len(seeds) > 1:
        print(
            f"k={k} {recipe} over {len(seeds)} seeds: mean q {statistics.mean(mean_qs):.4f}, "
            f"standard deviation {statistics.stdev(mean_qs):.4f}, {min(mean_qs):.4f} to {max(mean_qs):.4f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shipped", action="store_true", help="make the shipped networks again, in place")
    parser.add_argument("--recipe", choices=RECIPES, help="default: fast, or value with --shipped")
    parser.add_argument("--k", type=int, nargs="+", help="default: 3 4 5, or 2 to 20 with --shipped")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="without --shipped")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the seeds' weights in this directory")
    options = parser.parse_args()
    if options.shipped:
        recipe = options.recipe or "value"
        if recipe not in SHIPPED_FILES:
            parser.error(f"the {recipe} recipe made no shipped files")
        for k in options.k or SHIPPED_KS:
            train(k, recipe, 0, SHIPPED_FILES[recipe](k))
        return
    with tempfile.TemporaryDirectory() as scratch:
        for k in options.k or (3, 4, 5):
            train_each_seed(k, options.recipe or "fast", options.seeds, Path(options.keep or scratch))


if __name__ == "__main__":
    main()
