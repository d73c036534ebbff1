"""What the training methods have in common."""

import math
from typing import Any, Protocol

import numpy as np
import torch
from torch import nn

from policies.discrepancy.process import Floats, even_gaps, random_gaps

HIDDEN_UNITS = 64
TYPICAL_Q = math.log(4) + 0.05  # Good schemes have about this mean q, whatever k is.


class Learner(Protocol):
    def train_round(self, index: int) -> None: ...

    def arrays(self) -> dict[str, Floats]:
        """A copy of the present policy, as `network_from_arrays` reads it."""

    def parts(self) -> dict[str, Any]:
        """All that changes in training: modules, optimisers, generators and arrays, updated in place."""


def perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, HIDDEN_UNITS),
        nn.ReLU(),
        nn.Linear(HIDDEN_UNITS, HIDDEN_UNITS),
        nn.ReLU(),
        nn.Linear(HIDDEN_UNITS, outputs),
    )


def export_layers(network: nn.Sequential) -> dict[str, Floats]:
    arrays = {}
    for index, layer in enumerate(part for part in network if isinstance(part, nn.Linear)):
        arrays[f"weight{index}"] = layer.weight.detach().numpy().T.copy()
        arrays[f"bias{index}"] = layer.bias.detach().numpy().copy()
    return arrays


def follow(targets: list[nn.Parameter], sources: list[nn.Parameter], lag: float) -> None:
    """Move each of a target network's weights the fraction `lag` of the way to its source."""
    with torch.no_grad():
        for target, source in zip(targets, sources, strict=True):
            target.lerp_(source, lag)


def starting_gaps(k: int, count: int, random_share: float, rng: np.random.Generator) -> Floats:
    return np.where(rng.random((count, 1)) < random_share, random_gaps(k, count, rng), even_gaps(k))


def decayed(learning_rate: float, progress: float) -> float:
    """Constant for the first half of training, then falling to zero."""
    return learning_rate * min(1.0, 2 * (1 - progress))
