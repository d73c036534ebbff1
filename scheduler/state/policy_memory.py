"""The outcomes of the policy's rehearsals, which take seconds. Losing them costs only that time."""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import policies
from scheduler.errors import BackupdError
from scheduler.state.store import Records, State

_MOST_ANSWERS = 32


class PolicyMemory:
    def __init__(self, current_state: Callable[[], State]) -> None:
        self._current_state = current_state  # A job reopens its state, and keeps its planner.

    def recall(self, question: str, work_out: Callable[[], list[int]]) -> list[int]:
        key = hashlib.sha256(ascii((question, _describe_code())).encode()).hexdigest()
        answers: dict[str, list[int]] = {}
        with suppress(BackupdError):
            answers = self._record().get() or {}
        if key not in answers:
            answers[key] = work_out()
            # A reader may lack the right to write, and never waits for the writer.
            with suppress(BackupdError), self._current_state().without_waiting():
                self._record().put(dict(list(answers.items())[-_MOST_ANSWERS:]))
        return answers[key]

    def _record(self) -> Records[dict[str, list[int]]]:
        return Records(self._current_state(), "rehearsals", dict[str, list[int]])


@cache
def _describe_code() -> str:
    """The sizes and times of the policies' files stand for their version, even between releases."""
    import numpy

    files = []
    for directory, subdirectories, names in os.walk(os.path.dirname(policies.__file__)):
        subdirectories[:] = set(subdirectories) - {"__pycache__", "discrepancy", "training"}
        for name in names:
            with suppress(OSError):  # An upgrade may be under way.
                status = os.stat(os.path.join(directory, name))
                files.append((name, status.st_size, status.st_mtime_ns))
    return repr((sys.version, numpy.__version__, sorted(files)))
