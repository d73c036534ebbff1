"""Save a learner between rounds, so that a resumed run ends with the same weights as an unbroken one."""

import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from policies.model import PolicyError

_START_AGAIN = "leave out --resume to start again"


def save_checkpoint(
    path: Path, identity: Mapping[str, Any], parts: Mapping[str, Any], progress: Mapping[str, Any]
) -> None:
    states = {name: _state_of(part) for name, part in parts.items()}
    partial = path.with_name(f"{path.name}.partial")
    with partial.open("wb") as file:
        torch.save({"identity": identity, "parts": states, "progress": progress}, file)
    partial.replace(path)


def load_checkpoint(path: Path, identity: Mapping[str, Any], parts: Mapping[str, Any]) -> dict[str, Any]:
    """Restore `parts` in place and return the progress. Refuse the checkpoint of another training."""
    if not path.exists():
        raise PolicyError(f"cannot resume: there is no checkpoint at {path}", _START_AGAIN)
    try:
        saved = torch.load(path, weights_only=True)
        differences = [name for name, value in identity.items() if saved["identity"][name] != value]
        if not differences:
            for name, part in parts.items():
                _restore(part, saved["parts"][name])
            return dict(saved["progress"])
    except (
        pickle.UnpicklingError,
        EOFError,
        OSError,
        RuntimeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise PolicyError(f"cannot resume: {path} is damaged or is not a checkpoint", _START_AGAIN) from error
    raise PolicyError(
        f"cannot resume: the training in {path} differs in its {' and '.join(differences)}",
        f"repeat its options, or {_START_AGAIN}",
    )


def _state_of(part: Any) -> Any:
    if isinstance(part, np.ndarray):
        return torch.from_numpy(part)
    if isinstance(part, np.random.Generator):
        return part.bit_generator.state
    return part.state_dict()


def _restore(part: Any, state: Any) -> None:
    if isinstance(part, np.ndarray):
        part[...] = state.numpy()
    elif isinstance(part, np.random.Generator):
        part.bit_generator.state = state
    else:
        part.load_state_dict(state)
