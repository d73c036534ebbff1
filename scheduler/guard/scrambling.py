"""Estimates how many of the changed files were scrambled, by reading a few."""

from collections.abc import Callable
from typing import NamedTuple

from scheduler.guard.changes import FileChange
from scheduler.guard.looks import BASE64, NOISE, Look, belies_extension, look_at, was_scrambled
from scheduler.guard.memory import path_key
from scheduler.guard.pairing import Fates, extension_of

_CHANCE_OF_MISSING = 0.001
_ENOUGH_REMEMBERED = 20


class Estimate(NamedTuple):
    total: float  # Among all the candidates.
    files_read: int
    found: list[bytes]  # The stored paths of those that were read and are scrambled.


class _Candidate(NamedTuple):
    is_unknown: bool  # Remembered files sort first, as they can be judged whatever their type.
    key: int
    old: FileChange
    new: FileChange
    is_displaced: bool


def estimate_scrambled(
    fates: Fates, looks: dict[int, Look], locate: Callable[[bytes], bytes], sample_size: int, wanted: float
) -> Estimate:
    """Stops early once it is all but certain that fewer than `wanted` are scrambled."""
    candidates = [
        _Candidate((key := path_key(old.path)) not in looks, key, old, new, is_displaced)
        for pairs, is_displaced in ((fates.rewritten, False), (fates.displaced, True))
        for old, new in pairs
        if old.size and new.size
    ]
    if not candidates or len(candidates) < wanted:
        return Estimate(0, 0, [])
    verdicts: list[tuple[_Candidate, bool]] = []
    found: list[bytes] = []
    for candidate in sorted(candidates)[:sample_size]:
        if now := look_at(locate(candidate.new.path)):
            verdicts.append((candidate, _is_scrambled(candidate, looks.get(candidate.key), now)))
            if verdicts[-1][1]:
                found.append(candidate.new.path)
        chance = (1 - wanted / len(candidates)) ** len(verdicts)
        if not found and len(verdicts) >= _ENOUGH_REMEMBERED and chance < _CHANCE_OF_MISSING:
            break
    share = len(found) / max(len(verdicts), 1)
    remembered = [verdict for candidate, verdict in verdicts if not candidate.is_unknown]
    if len(remembered) >= _ENOUGH_REMEMBERED:
        share = max(share, sum(remembered) / len(remembered))
    return Estimate(share * len(candidates), len(verdicts), found)


def _is_scrambled(candidate: _Candidate, before: Look | None, now: Look) -> bool:
    if candidate.is_displaced and now.kind not in (NOISE, BASE64):
        return False  # The two files may have nothing to do with each other, so ask for more.
    if before is None:
        return belies_extension(extension_of(candidate.old.path), now)
    return was_scrambled(before, now, candidate.new.size - candidate.old.size)
