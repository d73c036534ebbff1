"""Which scheme a policy's name stands for, with k devices."""

from functools import cache
from pathlib import Path

from policies.discrepancy.greedy import Greedy
from policies.discrepancy.networks import network_from_arrays
from policies.discrepancy.process import Scheme
from policies.discrepancy.worst_case import SEQUENCES, WorstCase
from policies.model import PolicyError
from policies.weights import damaged, load_weights

OBJECTIVE = "discrepancy"
SCHEME_NAMES = ("learned", "greedy", "worst-case", "ddpg")
SHIPPED_KS = range(2, 21)


def shipped_weights(k: int) -> Path:
    return Path(__file__).parent / "weights" / f"k{k:02}.npz"


def shipped_actor(k: int) -> Path:
    return Path(__file__).parent / "weights" / f"ddpg-k{k:02}.npz"


def load_network(path: str | Path, k: int) -> Scheme:
    arrays, _ = load_weights(path, OBJECTIVE, k)
    try:
        return network_from_arrays(arrays, k)
    except ValueError as error:
        raise damaged(path, str(error)) from error


@cache
def built_in_scheme(name: str, k: int) -> Scheme:
    if name not in SCHEME_NAMES:
        raise PolicyError(
            f"the policy {name} has no scheme for the {OBJECTIVE} objective",
            hint=f"choose one of: {', '.join(SCHEME_NAMES)}",
        )
    if name == "worst-case":
        if k not in SEQUENCES:
            raise PolicyError(
                f"the worst-case schemes are known for {min(SEQUENCES)} to {max(SEQUENCES)} devices, not {k}",
                hint=f"use the learned policy with the {OBJECTIVE} objective",
            )
        return WorstCase(k)
    if name == "ddpg":
        if k not in SHIPPED_KS:
            raise PolicyError(
                f"the ddpg policy has actors for {SHIPPED_KS[0]} to {SHIPPED_KS[-1]} devices, not {k}",
                hint=f"use the learned policy with the {OBJECTIVE} objective",
            )
        return load_network(shipped_actor(k), k)
    if name == "learned" and k in SHIPPED_KS:
        return load_network(shipped_weights(k), k)
    return Greedy()
