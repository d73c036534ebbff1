"""The guard's two steps: `inspect` the changes and, if the backup goes ahead, `remember` them.

`locate` turns a stored path into the path at which the file can be read now.
"""

import heapq
from collections.abc import Callable, Sequence

from scheduler.config.model import Guard
from scheduler.guard.appearance import read_appearance
from scheduler.guard.canaries import check_canaries, digest_canaries
from scheduler.guard.changes import Changes
from scheduler.guard.memory import Memory, decode, encode, path_key
from scheduler.text import count_of, printable

_REMEMBERED_FILES = 1024
_FEWEST_FOUND = 4  # One odd file in a sample must not be multiplied into an alarm.
_EXAMPLES = 3


def inspect(
    settings: Guard, changes: Changes, locate: Callable[[bytes], bytes], memory: bytes | None
) -> list[str]:
    """The evidence of an attack, in sentences. Empty when there is none."""
    if not settings.enabled:
        return []
    lowest_share = min(settings.scrambled_share, settings.renamed_share, settings.deleted_share)
    is_large = len(changes.modified) + len(changes.removed) >= _limit(settings, changes, lowest_share)
    if not is_large and not settings.canaries:
        return []
    known = decode(memory)
    evidence = check_canaries(settings.canaries, changes, locate, known.canaries)
    return evidence + (_inspect_files(settings, changes, locate, known) if is_large else [])


def remember(
    settings: Guard, changes: Changes, locate: Callable[[bytes], bytes], memory: bytes | None
) -> bytes:
    """The memory for the next inspection. It reads the sources; keep it only if the backup succeeds."""
    if not settings.enabled:
        return encode(Memory({}, {}))  # What is not kept up to date would mislead later.
    appearances = decode(memory).appearances
    fresh = {path_key(file.path): file for file in (*changes.added, *(new for _, new in changes.modified))}
    for key in (*fresh, *(path_key(file.path) for file in changes.removed)):
        appearances.pop(key, None)
    # The lowest keys are a fair sample that stays the same from run to run, so few need reading again.
    chosen = heapq.nsmallest(
        _REMEMBERED_FILES, [*appearances, *(key for key, file in fresh.items() if file.size)]
    )
    updated = {
        key: appearances.get(key) or read_appearance(locate(fresh[key].path), fresh[key]) for key in chosen
    }
    readable = {key: appearance for key, appearance in updated.items() if appearance}
    return encode(Memory(readable, digest_canaries(settings.canaries, locate)))


def _inspect_files(
    settings: Guard, changes: Changes, locate: Callable[[bytes], bytes], known: Memory
) -> list[str]:
    from scheduler.guard.pairing import trace_fates
    from scheduler.guard.scrambling import estimate_scrambled

    evidence = []
    fates = trace_fates(changes)
    limit = _limit(settings, changes, settings.scrambled_share)
    scrambled = estimate_scrambled(fates, known.appearances, locate, settings.sample_size, limit)
    if scrambled.total >= limit and len(scrambled.found) >= min(_FEWEST_FOUND, settings.min_files):
        is_exact = scrambled.total == len(scrambled.found) and changes.scale == 1
        basis = "" if is_exact else f" ({len(scrambled.found)} of the {scrambled.files_read} that were read)"
        what = f"turned to noise or no longer match their type{basis}"
        evidence.append(_sentence(scrambled.total, is_exact, changes, what, scrambled.found))
    for paths, share, what in (
        ([new.path for _, new in fates.renamed], settings.renamed_share, "took on an unfamiliar extension"),
        ([old.path for old in fates.deleted], settings.deleted_share, "vanished or became empty"),
    ):
        if len(paths) >= _limit(settings, changes, share):
            evidence.append(_sentence(len(paths), changes.scale == 1, changes, what, paths))
    return evidence


def _limit(settings: Guard, changes: Changes, share: float) -> float:
    """How many of the listed files it takes to raise suspicion."""
    return max(settings.min_files, share * changes.previous_files) / changes.scale


def _sentence(listed: float, is_exact: bool, changes: Changes, what: str, paths: Sequence[bytes]) -> str:
    total = max(changes.previous_files, 1)
    count = min(round(listed * changes.scale), total)
    examples = ", ".join(map(printable, heapq.nsmallest(_EXAMPLES, paths)))
    amount = f"{'' if is_exact else 'About '}{count:,} of {count_of(total, 'file')} ({count / total:.0%})"
    return f"{amount} {what}, such as {examples}."
