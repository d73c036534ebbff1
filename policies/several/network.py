"""The joint network, one for each band of the total number of backups, and its part of a weights file."""

from typing import NamedTuple

import numpy as np

from policies.exposure.networks import Floats
from policies.model import PolicyError
from policies.several.features import BACKUP_FEATURES, CONTEXT_FEATURES, WAIT_FEATURES
from policies.weights import Arrays, damaged, load_weights

JOINT_VERSION = 1  # Of the features and shapes. It is saved in the record as `joint_version`.
UNITS = 16
LARGEST_CORRECTION = 10.0


class JointNetwork(NamedTuple):
    """One softsign layer and a direct path correct the cost of each drop. The other two are linear."""

    input: Floats
    context: Floats
    output: Floats
    direct: Floats
    repeat: Floats
    wait: Floats

    def corrections(self, backups: Floats, context: Floats) -> Floats:
        """What to add to the logarithm of each backup's cost. The last axis of `backups` is the features."""
        hidden = backups @ self.input + context @ self.context
        corrections = hidden / (1 + np.abs(hidden)) @ self.output + backups @ self.direct
        return np.asarray(corrections.clip(-LARGEST_CORRECTION, LARGEST_CORRECTION))


_SHAPES = (
    (BACKUP_FEATURES, UNITS),
    (CONTEXT_FEATURES, UNITS),
    (UNITS,),
    (BACKUP_FEATURES,),
    (CONTEXT_FEATURES,),
    (WAIT_FEATURES,),
)
_ENDS = np.cumsum([np.prod(shape) for shape in _SHAPES]).tolist()
PARAMETER_COUNT: int = _ENDS[-1]


def unflatten(parameters: Floats) -> JointNetwork:
    parts = zip([0, *_ENDS], _ENDS, _SHAPES, strict=False)
    return JointNetwork(*(parameters[start:end].reshape(shape) for start, end, shape in parts))


def to_arrays(bands: dict[int, Floats]) -> Arrays:
    """What the weights file holds, from each band's smallest total and flat parameters."""
    starts = sorted(bands)
    return {
        "joint_starts": np.array(starts),
        "joint_parameters": np.array([bands[start] for start in starts]),
    }


def load_joint_bands(path: str) -> dict[int, JointNetwork]:
    """The networks by the smallest total of their band. A file for one backup on each device has none."""
    arrays, record = load_weights(path, "exposure")
    version = record.get("joint_version")
    if version is None:
        return {}
    if version != JOINT_VERSION:
        message = f"the joint network in {path} has version {version}, but this backupd reads {JOINT_VERSION}"
        raise PolicyError(message, "upgrade backupd, or make new weights with `backupd train`")
    starts, parameters = arrays.get("joint_starts"), arrays.get("joint_parameters")
    if starts is None or parameters is None or starts.ndim != 1:
        raise damaged(path, "it lacks the joint network")
    if parameters.shape != (len(starts), PARAMETER_COUNT) or starts.min(initial=3) != 2:
        raise damaged(path, "its joint network has the wrong shape")
    return {int(start): unflatten(row.astype(float)) for start, row in zip(starts, parameters, strict=True)}
