"""The two kinds of trained network, run with numpy alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from policies.discrepancy.process import (
    MAX_STEP,
    MIN_STEP,
    Floats,
    Scheme,
    advance,
    balanced_steps,
    discrepancy,
    merged_gaps,
)

LAYER_COUNT = 3
Arrays = Mapping[str, Floats]


@dataclass(frozen=True)
class Perceptron:
    """Dense layers with ReLU between them."""

    layers: tuple[tuple[Floats, Floats], ...]

    @classmethod
    def from_arrays(cls, arrays: Arrays, inputs: int, outputs: int) -> "Perceptron":
        """Raise ValueError unless the layers lead from `inputs` numbers to `outputs` numbers."""
        layers, width = [], inputs
        for index in range(LAYER_COUNT):
            weight, bias = _array(arrays, f"weight{index}"), _array(arrays, f"bias{index}")
            if bias.ndim != 1 or weight.shape != (width, len(bias)):
                raise ValueError(f"layer {index} has the wrong shape")
            layers.append((weight, bias))
            width = len(bias)
        if width != outputs:
            raise ValueError(f"the network has {width} outputs, not {outputs}")
        return cls(tuple(layers))

    def __call__(self, inputs: Floats) -> Floats:
        values: Floats = inputs.reshape(-1, inputs.shape[-1]).astype(np.float32, copy=False)
        for index, (weight, bias) in enumerate(self.layers):
            if index:
                np.maximum(values, 0, out=values)
            values = values @ weight
            values += bias
        return values.reshape(*inputs.shape[:-1], -1)


def actor_inputs(gaps: Floats) -> Floats:
    """Zero for even gaps, and of the same size for every k."""
    inputs: Floats = gaps * gaps.shape[-1] - 1
    return inputs


@dataclass(frozen=True)
class ActorNetwork:
    """The paper's actor: k−1 scores for the ranks, and a sigmoid for the step."""

    perceptron: Perceptron
    shortest_step: float
    longest_step: float
    description: str = "DDPG actor"

    def weigh(self, gaps: Floats) -> tuple[Floats, Floats]:
        outputs = self.perceptron(actor_inputs(gaps)).astype(float)
        sigmoid = (1 + np.tanh(outputs[:, -1:] / 2)) / 2
        steps = self.shortest_step + (self.longest_step - self.shortest_step) * sigmoid
        costs = -outputs[:, :-1]
        return costs, np.broadcast_to(steps, costs.shape)


def value_inputs(gaps: Floats) -> Floats:
    """Each gap, and how far each merge would outgrow the largest gap; both from about −1 to 1."""
    relative = gaps / gaps.max(axis=-1, keepdims=True)
    return np.concatenate([4 * relative - 3, 4 * merged_gaps(relative).clip(1, 1.5) - 5], axis=-1)


@dataclass(frozen=True)
class ValueNetwork:
    """Tries every rank with its balanced step, and estimates the q still to come after each."""

    perceptron: Perceptron
    description: str = "value network"

    def cost_to_come(self, gaps: Floats) -> Floats:
        return self.perceptron(value_inputs(gaps))[..., 0]

    def weigh(self, gaps: Floats) -> tuple[Floats, Floats]:
        steps = balanced_steps(gaps)
        ranks = np.arange(steps.shape[1])
        outcomes = advance(gaps[:, None].astype(np.float32), ranks, steps.astype(np.float32))
        return discrepancy(outcomes) + self.cost_to_come(outcomes), steps


def network_from_arrays(arrays: Arrays, k: int) -> Scheme:
    """Only an actor has a `step_range`. Raise ValueError for arrays that are neither kind."""
    if "step_range" not in arrays:
        return ValueNetwork(Perceptron.from_arrays(arrays, 2 * k - 1, 1))
    limits = arrays["step_range"]
    if limits.shape != (2,) or not MIN_STEP <= limits[0] <= limits[1] <= MAX_STEP:
        raise ValueError("its steps are not between 1 and 2")
    return ActorNetwork(Perceptron.from_arrays(arrays, k, k), float(limits[0]), float(limits[1]))


def _array(arrays: Arrays, name: str) -> Floats:
    if name not in arrays:
        raise ValueError(f"the array {name} is missing")
    return arrays[name].astype(np.float32)
