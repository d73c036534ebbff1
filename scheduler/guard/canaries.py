"""Files that nobody has a reason to change."""

import os
from collections.abc import Callable, Sequence

from xxhash import xxh3_64_intdigest

from scheduler.guard.changes import Changes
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
        new.path
        for old, new in changes.modified
        if new.path in paths and (old.size, old.mtime_ns) != (new.size, new.mtime_ns)
    }
    evidence = []
    for path in paths:
        before, now = digests.get(path_key(path)), _digest(locate(path))
        if now == _UNREADABLE:
            if before != _UNREADABLE or any(file.path == path for file in changes.removed):
                evidence.append(f"The canary {printable(path)} is missing or cannot be read.")
        elif path in rewritten or before not in (None, _UNREADABLE, now):
            evidence.append(f"The canary {printable(path)} has changed.")
    return evidence


def _digest(path: bytes) -> int:
    try:
        with open_regular(path) as (descriptor, status):
            return xxh3_64_intdigest(os.pread(descriptor, _MOST_READ, 0), seed=status.st_size)
    except OSError:
        return _UNREADABLE
