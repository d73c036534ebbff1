"""Compute the steps of the worst-case schemes. Run as a module, it rewrites the shipped file."""

import json

import numpy as np
from scipy.optimize import minimize

from policies.discrepancy.process import MAX_STEP, MIN_STEP, Floats
from policies.discrepancy.worst_case import SEQUENCES, STEPS_FILE, orbit

# Many steps reach the least max q. This small charge picks the most even of them.
UNEVENNESS_PRICE = 1e-3


def solve_steps(k: int) -> Floats:
    """The steps that minimise max q over the orbit of the sequence for k."""
    sequence = SEQUENCES[k]
    # The unknowns are the steps and, last, a bound on q.
    solution = minimize(
        lambda unknowns: unknowns[-1] + UNEVENNESS_PRICE * np.var(k * unknowns[:-1]),
        x0=[4 ** (1 / k)] * len(sequence) + [k + 1],
        method="SLSQP",
        bounds=[(MIN_STEP, MAX_STEP)] * len(sequence) + [(1, k + 1)],
        constraints={
            "type": "ineq",
            "fun": lambda unknowns: unknowns[-1] - (k + 1) * orbit(k, sequence, unknowns[:-1]).ravel(),
        },
        options={"ftol": 1e-10, "maxiter": 500},
    )
    if not solution.success:
        raise ArithmeticError(f"no steps found for k={k}: {solution.message}")
    steps: Floats = np.round(solution.x[:-1], 9)
    return steps


def write_steps() -> None:
    lines = [f'  "{k}": {json.dumps(solve_steps(k).tolist())}' for k in SEQUENCES]
    STEPS_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_steps()
