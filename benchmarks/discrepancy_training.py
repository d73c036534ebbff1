"""Run and time `backupd train --objective discrepancy` for several k and seeds.

DDPG from scratch:     python benchmarks/discrepancy_training.py
The shipped networks:  python benchmarks/discrepancy_training.py --shipped
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from policies.discrepancy.schemes import SHIPPED_KS, shipped_weights


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def train(k: int, recipe: str, seed: int, output: Path) -> None:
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shipped", action="store_true", help="make the shipped networks again, in place")
    parser.add_argument("--k", type=int, nargs="+", help="default: 3 4 5, or 2 to 20 with --shipped")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="for DDPG")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep DDPG's weights in this directory")
    options = parser.parse_args()
    if options.shipped:
        for k in options.k or SHIPPED_KS:
            train(k, "value", 0, shipped_weights(k))
        return
    with tempfile.TemporaryDirectory() as scratch:
        for k in options.k or (3, 4, 5):
            for seed in options.seeds:
                train(k, "fast", seed, Path(options.keep or scratch) / f"k{k}-seed{seed}.npz")


if __name__ == "__main__":
    main()
