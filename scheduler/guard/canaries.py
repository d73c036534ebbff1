"""Files that nobody has a reason to change."""

import os
from collections.abc import Callable, Sequence

from xxhash import xxh3_64_intdigest

from scheduler.guard.changes import Changes, FileChange
from scheduler.guard.memory import path_key
from scheduler.guard.reading import open_regular
from scheduler.text import printable

_UNREADABLE = 0
_MOST_READ = 1024 * 1024


def digest_canaries(canaries: Sequence[str], locate: Callable[[bytes], bytes]) -> dict[int, int]:
    return {path_key(path): _digest(locate(path)) for path in map(os.fsencode, canaries)}


def check_canaries(
    canaries: Sequence[str], changes: Changes, locate: Callable[[bytes], bytes], digests: dict[int, int]
) -> list[str]:
    """Reads each one, as `changes` may be only a sample. One that stays missing is reported once."""
    if not canaries:
        return []
    paths = dict.fromkeys(map(os.fsencode, canaries))
    rewritten = {
        new.path: new
        for old, new in changes.modified
        if new.path in paths and (old.size, old.mtime_ns) != (new.size, new.mtime_ns)
    }
    evidence = []
    for path in paths:
        before = digests.get(path_key(path))
        now = _digest(locate(path))
        if now == _UNREADABLE:
            if before != _UNREADABLE or any(file.path == path for file in changes.removed):
                evidence.append(f"The canary {printable(path)} is missing or cannot be read.")
        elif _has_changed(before, now, rewritten.get(path)):
            evidence.append(f"The canary {printable(path)} has changed.")
    return evidence


def _has_changed(before: int | None, now: int, rewritten: FileChange | None) -> bool:
    """A new size or time is evidence only where the digest cannot vouch for every byte."""
    if before in (None, _UNREADABLE):
        return rewritten is not None
    return before != now or (rewritten is not None and rewritten.size > _MOST_READ)


def _digest(path: bytes) -> int:
    try:
        with open_regular(path) as (descriptor, status):
            return xxh3_64_intdigest(os.pread(descriptor, _MOST_READ, 0), seed=status.st_size)
    except OSError:
        return _UNREADABLE
