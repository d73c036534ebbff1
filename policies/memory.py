"""Where a policy may leave the outcome of a rehearsal, so that the next process need not repeat it."""

from collections.abc import Callable
from typing import Protocol


class Memory(Protocol):
    def recall(self, question: str, work_out: Callable[[], list[int]]) -> list[int]:
        """Return what `work_out` returns. It need not be called if this question was answered before.

        The question names all that the answer depends on, except for the code that works it out.
        """


class NoMemory:
    def recall(self, question: str, work_out: Callable[[], list[int]]) -> list[int]:
        return work_out()


NO_MEMORY: Memory = NoMemory()
