"""The learned policy's two small networks, one pair for each band of device counts."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.exposure.features import BACKUP_FEATURES, CONTEXT_FEATURES, WAIT_FEATURES
from policies.weights import Arrays, damaged, load_weights

SHIPPED_WEIGHTS = os.path.join(os.path.dirname(__file__), "weights.npz")
CHOICE_UNITS = 8
WAIT_UNITS = 4

Floats = NDArray[np.float64]


class Networks(NamedTuple):
    """Each has one softsign layer, and a direct path from its input to its output."""

    choice_input: Floats
    choice_context: Floats
    choice_output: Floats
    choice_direct: Floats
    wait_input: Floats
    wait_output: Floats
    wait_direct: Floats

    def corrections(self, backups: Sequence[Sequence[float]], context: Sequence[float]) -> Floats:
        features = np.array(backups)
        hidden = features @ self.choice_input + np.array(context) @ self.choice_context
        return np.asarray(hidden / (1 + np.abs(hidden)) @ self.choice_output + features @ self.choice_direct)

    def haste(self, state: Sequence[float]) -> float:
        features = np.array(state)
        hidden = features @ self.wait_input
        return float(hidden / (1 + np.abs(hidden)) @ self.wait_output + features @ self.wait_direct)


SHAPES = {
    "choice_input": (BACKUP_FEATURES, CHOICE_UNITS),
    "choice_context": (CONTEXT_FEATURES, CHOICE_UNITS),
    "choice_output": (CHOICE_UNITS,),
    "choice_direct": (BACKUP_FEATURES,),
    "wait_input": (WAIT_FEATURES, WAIT_UNITS),
    "wait_output": (WAIT_UNITS,),
    "wait_direct": (WAIT_FEATURES,),
}
_SIZES = [int(np.prod(shape)) for shape in SHAPES.values()]
PARAMETER_COUNT = sum(_SIZES)


def unflatten(parameters: Floats) -> Networks:
    parts = np.split(parameters, np.cumsum(_SIZES)[:-1])
    return Networks(*(part.reshape(shape) for part, shape in zip(parts, SHAPES.values(), strict=True)))


def to_arrays(bands: dict[int, Floats]) -> Arrays:
    """What the weights file holds, from each band's first k and flat parameters."""
    starts = sorted(bands)
    return {"band_starts": np.array(starts), "parameters": np.array([bands[start] for start in starts])}


def load_bands(path: str) -> dict[int, Networks]:
    """The networks by the first k of their band."""
    arrays, _ = load_weights(path, "exposure")
    starts, parameters = arrays.get("band_starts"), arrays.get("parameters")
    if starts is None or parameters is None or starts.ndim != 1:
        raise damaged(path, "it lacks the exposure networks")
    if parameters.shape != (len(starts), PARAMETER_COUNT) or starts.min(initial=3) != 2:
        raise damaged(path, "its networks have the wrong shape")
    return {int(start): unflatten(row.astype(float)) for start, row in zip(starts, parameters, strict=True)}
