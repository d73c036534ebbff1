"""The three kinds of trained network, run with numpy alone."""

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
        steps = self.shortest_step + (self.longest_step - self.shortest_step) * _sigmoid(outputs[:, -1:])
        costs = -outputs[:, :-1]
        return costs, np.broadcast_to(steps, costs.shape)


def rankwise_inputs(gaps: Floats) -> Floats:
    """Each gap, and how far each merge would outgrow the largest gap; both centred near zero."""
    relative = gaps / gaps.max(axis=-1, keepdims=True)
    return np.concatenate([4 * relative - 3, 4 * np.maximum(merged_gaps(relative), 1) - 6], axis=-1)


@dataclass(frozen=True)
class RankwiseActor:
    """An actor with a score and a step for each rank, so that a second choice has a step that suits it.

    It gives each wait, which is the step less 1, as a multiple of the largest gap.
    """

    perceptron: Perceptron
    shortest_wait: float
    longest_wait: float
    description: str = "DDPG actor"

    def weigh(self, gaps: Floats) -> tuple[Floats, Floats]:
        outputs, rank_count = self.perceptron(rankwise_inputs(gaps)).astype(float), gaps.shape[1] - 1
        scores, places = outputs[:, :rank_count], outputs[:, rank_count:]
        waits = self.shortest_wait + (self.longest_wait - self.shortest_wait) * _sigmoid(places)
        return -scores, (1 + waits * gaps.max(axis=1, keepdims=True)).clip(MIN_STEP, MAX_STEP)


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
    """Tell the kind by its `wait_range` or `step_range`; a value network has neither.

    Raise ValueError for arrays that are not a network for k devices.
    """
    if "wait_range" in arrays:
        limits = arrays["wait_range"]
        if limits.shape != (2,) or not 0 < limits[0] <= limits[1]:
            raise ValueError("its waits are not a range of positive numbers")
        perceptron = Perceptron.from_arrays(arrays, 2 * k - 1, 2 * (k - 1))
        return RankwiseActor(perceptron, float(limits[0]), float(limits[1]))
    if "step_range" not in arrays:
        return ValueNetwork(Perceptron.from_arrays(arrays, 2 * k - 1, 1))
    limits = arrays["step_range"]
    if limits.shape != (2,) or not MIN_STEP <= limits[0] <= limits[1] <= MAX_STEP:
        raise ValueError("its steps are not between 1 and 2")
    return ActorNetwork(Perceptron.from_arrays(arrays, k, k), float(limits[0]), float(limits[1]))


def _sigmoid(values: Floats) -> Floats:
    # Unlike exp, tanh cannot overflow.
    squashed: Floats = (1 + np.tanh(values / 2)) / 2
    return squashed


def _array(arrays: Arrays, name: str) -> Floats:
    if name not in arrays:
        raise ValueError(f"the array {name} is missing")
    return arrays[name].astype(np.float32)
