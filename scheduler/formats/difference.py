"""Pairs the entries of two listings, skipping the directories in which nothing differs."""

import operator
import struct
from collections.abc import Iterable, Iterator
from itertools import compress, count

from scheduler.formats.listing import STAT, Directory, Entry, Listing

Pair = tuple[Entry | None, Entry | None]

_ROW = struct.Struct(f"{STAT.size}s")


def is_same_row(old: Entry, new: Entry) -> bool:
    first, second = old.index * STAT.size, new.index * STAT.size
    return old.directory.stats[first : first + STAT.size] == new.directory.stats[second : second + STAT.size]


def pair_entries(old: Directory, new: Directory) -> Iterator[Pair]:
    """By name, with None for the side that lacks it."""
    olds, news = old.entries(), new.entries()
    before, after = next(olds, None), next(news, None)
    while before or after:
        if before and after and before.name == after.name:
            yield before, after
            before, after = next(olds, None), next(news, None)
        elif before and (after is None or before.name < after.name):
            yield before, None
            before = next(olds, None)
        else:
            yield None, after
            after = next(news, None)


def differing_pairs(old: Directory, new: Directory) -> Iterator[Pair]:
    """The entries that were added or removed, or whose metadata or hash differs."""
    if old.names == new.names and not _hashes_differ(old.hashes, new.hashes):
        return ((old.entry(index), new.entry(index)) for index in differing_rows(old, new))
    return (
        (first, second)
        for first, second in pair_entries(old, new)
        if not (first and second and is_same_row(first, second)) or _hashes_differ(first.hash, second.hash)
    )


def differing_rows(old: Directory, new: Directory) -> Iterator[int]:
    """For the common case, in which both hold the same names."""
    if old.stats == new.stats:
        return iter(())
    return compress(count(), map(operator.ne, _ROW.iter_unpack(old.stats), _ROW.iter_unpack(new.stats)))


def differences(old: Iterable[Directory], new: Listing) -> Iterator[Pair]:
    unseen = dict(new.directories)
    for before in old:
        after = unseen.pop(before.path, None)
        if after is None:
            yield from ((entry, None) for entry in before.entries())
        else:
            yield from differing_pairs(before, after)
    for after in unseen.values():
        yield from ((None, entry) for entry in after.entries())


def _hashes_differ(old: bytes | bytearray, new: bytes | bytearray) -> bool:
    """A scan has no hashes yet."""
    return old != new and new.count(0) != len(new)
