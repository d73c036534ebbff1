"""Trained weights on disk: an `.npz` without pickle, holding arrays and a JSON record of their making."""

import hashlib
import json
import os
import zlib
from collections.abc import Iterable, Mapping
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from policies.model import PolicyError

FORMAT_VERSION = 1
_RECORD = "record"
_MAX_BYTES = 64_000_000
_RETRAIN = "make new weights with `backupd train`, or remove the setting to use the shipped ones"

Arrays = dict[str, NDArray[Any]]


def save_weights(
    path: str | os.PathLike[str], arrays: Mapping[str, NDArray[Any]], record: Mapping[str, Any]
) -> None:
    """Replace the file in one step.

    The record needs `objective`, and should have `seed`, `settings` and `command`.
    With `k` (a number or a list of them), the weights are refused for any other number of devices.
    """
    if "objective" not in record or _RECORD in arrays:
        raise ValueError(f'weights need an objective in their record, and no array named "{_RECORD}"')
    text = json.dumps({**record, "format_version": FORMAT_VERSION}, allow_nan=False)
    contents: dict[str, Any] = {**arrays, _RECORD: np.frombuffer(text.encode(), np.uint8)}
    partial = f"{os.fspath(path)}.partial"
    with open(partial, "wb") as file:
        np.savez(file, **contents)
    os.replace(partial, path)


def load_weights(
    path: str | os.PathLike[str], objective: str, k: int | None = None
) -> tuple[Arrays, dict[str, Any]]:
    """Return the arrays and the record, or raise a PolicyError that names what is wrong."""
    arrays, record = _read(path)
    version = record["format_version"]
    if version > FORMAT_VERSION:
        message = f"the weights in {path} have format {version}, but this backupd reads {FORMAT_VERSION}"
        raise PolicyError(message, "upgrade backupd, or make new weights with `backupd train`")
    if record.get("objective") != objective:
        message = f"the weights in {path} are for the {record.get('objective')} objective, not {objective}"
        raise PolicyError(message, _RETRAIN)
    trained_k = record.get("k")
    if None not in (k, trained_k) and k not in (trained_k if isinstance(trained_k, list) else [trained_k]):
        raise PolicyError(f"the weights in {path} are for k = {trained_k}, not {k}", _RETRAIN)
    return arrays, record


def digest_of(arrays: Iterable[NDArray[Any]]) -> str:
    """It tells networks apart, whatever file they came from."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def damaged(path: str | os.PathLike[str], cause: str) -> PolicyError:
    return PolicyError(f"{path} is damaged or is not a weights file: {cause}", _RETRAIN)


def _read(path: str | os.PathLike[str]) -> tuple[Arrays, dict[str, Any]]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if archive.zip and sum(member.file_size for member in archive.zip.infolist()) > _MAX_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_BYTES // 10**6} MB")
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
        if _RECORD not in arrays:
            raise ValueError("it has no record of its training")
        record = json.loads(arrays.pop(_RECORD).tobytes())
    except OSError as error:
        raise PolicyError(
            f"cannot read the weights in {path}: {error.strerror or error}", _RETRAIN
        ) from error
    except (BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, MemoryError) as error:
        raise damaged(path, str(error)) from error
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise damaged(path, "it has no format version")
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise damaged(path, f'"{name}" holds something other than finite numbers')
    return arrays, record
