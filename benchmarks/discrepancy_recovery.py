"""How the shipped networks recover from disturbance.

    python benchmarks/discrepancy_recovery.py [--policy ddpg] [K...]

Each case gets 5k actions to recover. It has recovered if its mean q over the next 200 is within
0.03 of the undisturbed figure.
"""

import argparse

import numpy as np

from policies.discrepancy.evaluation import evaluate, recovered_mean_q, roll_out
from policies.discrepancy.process import MAX_STEP, MIN_STEP, Floats, Scheme, disturb, random_gaps
from policies.discrepancy.schemes import SHIPPED_KS, built_in_scheme
from scheduler.cli.output import print_table

CASES = 1000
TOLERANCE = 0.03
ERROR = 0.2
DISTURBED_ACTIONS = 50


def disturbed_states(scheme: Scheme, k: int, rng: np.random.Generator) -> dict[str, Floats]:
    def wrong_waits(steps: Floats) -> Floats:
        return disturb(steps, ERROR, rng)

    def wrong_steps(steps: Floats) -> Floats:
        return (steps * rng.uniform(1 - ERROR, 1 + ERROR, steps.shape)).clip(MIN_STEP, MAX_STEP)

    starts = random_gaps(k, CASES, rng)
    return {
        "random start": starts,
        "then D-1 off": roll_out(scheme, starts, DISTURBED_ACTIONS, wrong_waits).gaps[-1],
        "then D off": roll_out(scheme, starts, DISTURBED_ACTIONS, wrong_steps).gaps[-1],
    }


def measure(k: int, seed: int, policy: str = "learned") -> dict[str, str]:
    scheme = built_in_scheme(policy, k)
    undisturbed = evaluate(scheme, k).mean_q
    row, worst = {"k": str(k), "mean q": f"{undisturbed:.3f}"}, 0.0
    for name, states in disturbed_states(scheme, k, np.random.default_rng([seed, k])).items():
        deviations = np.abs(recovered_mean_q(scheme, states) - undisturbed)
        row[name] = f"{np.mean(deviations <= TOLERANCE):.1%}"
        worst = max(worst, float(deviations.max()))
    return {**row, "worst deviation": f"{worst:.3f}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("ks", metavar="K", type=int, nargs="*", default=SHIPPED_KS)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--policy", choices=["learned", "ddpg"], default="learned")
    options = parser.parse_args()
    rows = [measure(k, options.seed, options.policy) for k in options.ks]
    print_table(list(rows[0]), [list(row.values()) for row in rows], right=range(len(rows[0])))


if __name__ == "__main__":
    main()
