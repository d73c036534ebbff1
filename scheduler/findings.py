"""Warnings of one run, gathered so that a thousand alike make one line."""

from collections import Counter, defaultdict
from enum import Enum

from scheduler.text import count_of, printable

_EXAMPLES = 5


class Trouble(Enum):
    UNREADABLE = "could not be read, and left out"
    UNSTORABLE = "left out, as the device cannot hold the name or the file"
    UNSETTLED = "changed while being copied, and may be inconsistent"
    ATTRIBUTES = "stored without some attribute"
    ALTERED = "found altered on the device and copied again"
    SPOILT = "left out, as the repository's copy is damaged (`restic check --read-data` names the packs)"
    UNMOUNTED = "no longer mounted"
    VANISHED = "vanished during the backup"
    OTHER_FILESYSTEM = "skipped as another filesystem"


_ROUTINE = {Trouble.VANISHED, Trouble.OTHER_FILESYSTEM}


class Findings:
    def __init__(self) -> None:
        self._counts: Counter[Trouble] = Counter()
        self._examples: dict[Trouble, list[str]] = defaultdict(list)
        self._seen: set[tuple[Trouble, str]] = set()
        self._remarks: list[str] = []
        self.degraded = False

    def add(self, trouble: Trouble, subject: bytes | str, cause: str | None = None) -> None:
        example = printable(subject) + (f" ({cause})" if cause else "")
        if (trouble, example) in self._seen:  # A run may scan more than once.
            return
        self._seen.add((trouble, example))
        self._counts[trouble] += 1
        self.degraded |= trouble not in _ROUTINE
        if len(self._examples[trouble]) < _EXAMPLES:
            self._examples[trouble].append(example)

    def remark(self, text: str, degraded: bool = False) -> None:
        if text not in self._remarks:
            self._remarks.append(text)
        self.degraded |= degraded

    def warnings(self) -> tuple[str, ...]:
        lines = [
            f"{count_of(count, 'path')} {trouble.value}: {', '.join(self._examples[trouble])}"
            + (", …" if count > _EXAMPLES else "")
            for trouble, count in self._counts.items()
        ]
        return (*lines, *self._remarks)
