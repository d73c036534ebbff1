"""Estimates how many of the changed files were scrambled, by reading a few."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from scheduler.guard.appearance import (
    BASE64,
    NOISE,
    Appearance,
    belies_extension,
    read_appearance,
    was_scrambled,
)
from scheduler.guard.changes import FileChange
from scheduler.guard.memory import path_key
from scheduler.guard.pairing import Fates, extension_of

_CHANCE_OF_MISSING = 0.001
_ENOUGH_REMEMBERED = 20


class Estimate(NamedTuple):
    total: float  # How many of all the candidates are thought to be scrambled.
    files_read: int
    found: list[bytes]  # The stored paths of those that were read and are scrambled.


class _Candidate(NamedTuple):
    is_unknown: bool  # Remembered files sort first, as they can be judged whatever their type.
    key: int
    old: FileChange
    new: FileChange
    is_displaced: bool


def estimate_scrambled(
    fates: Fates,
    appearances: dict[int, Appearance],
    locate: Callable[[bytes], bytes],
    sample_size: int,
    wanted: float,
) -> Estimate:
    """Stops early once it is all but certain that fewer than `wanted` are scrambled."""
    candidates = [
        _Candidate((key := path_key(old.path)) not in appearances, key, old, new, is_displaced)
        for pairs, is_displaced in ((fates.rewritten, False), (fates.displaced, True))
        for old, new in pairs
        if old.size and new.size
    ]
    if not candidates or len(candidates) < wanted:
        return Estimate(0, 0, [])
    noisy_extensions = _noisy_extensions(candidates, appearances)
    verdicts: list[tuple[_Candidate, bool]] = []
    found: list[bytes] = []
    for candidate in sorted(candidates)[:sample_size]:
        if now := read_appearance(locate(candidate.new.path)):
            is_scrambled = _is_scrambled(candidate, appearances.get(candidate.key), now, noisy_extensions)
            verdicts.append((candidate, is_scrambled))
            if is_scrambled:
                found.append(candidate.new.path)
        chance = (1 - wanted / len(candidates)) ** len(verdicts)
        if not found and len(verdicts) >= _ENOUGH_REMEMBERED and chance < _CHANCE_OF_MISSING:
            break
    share = len(found) / max(len(verdicts), 1)
    remembered = [verdict for candidate, verdict in verdicts if not candidate.is_unknown]
    if len(remembered) >= _ENOUGH_REMEMBERED:
        share = max(share, sum(remembered) / len(remembered))
    return Estimate(share * len(candidates), len(verdicts), found)


def _noisy_extensions(candidates: list[_Candidate], appearances: dict[int, Appearance]) -> set[bytes]:
    """The extensions under which most of the remembered candidates were noise at the last backup.

    Files that their owner encrypts often keep their names, and a chmod or a move makes them candidates.
    """
    lead: Counter[bytes] = Counter()
    for candidate in candidates:
        if before := appearances.get(candidate.key):
            lead[extension_of(candidate.old.path)] += 1 if before.kind == NOISE else -1
    return {extension for extension, votes in lead.items() if votes > 0}


def _is_scrambled(
    candidate: _Candidate, before: Appearance | None, now: Appearance, noisy_extensions: set[bytes]
) -> bool:
    if candidate.is_displaced and now.kind not in (NOISE, BASE64):
        return False  # The two files may have nothing to do with each other, so ask for more.
    if before is None:
        extension = extension_of(candidate.old.path)
        if extension in noisy_extensions and candidate.new.size == candidate.old.size:
            return False
        return belies_extension(extension, now)
    return was_scrambled(before, now, candidate.new.size - candidate.old.size)
