"""Pairs the entries of two listings, skipping the directories in which nothing differs."""

import heapq
import operator
import struct
from collections.abc import Iterable, Iterator
from itertools import compress, count
from typing import NamedTuple

from scheduler.formats.listing import COPY_ID, STAT, Directory, Entry, Listing

Pair = tuple[Entry | None, Entry | None]

_ROW = struct.Struct(f"{STAT.size}s")


class Stretch(NamedTuple):
    """Neighbouring entries that have the same names in two versions of a directory."""

    old_start: int
    new_start: int
    length: int

    def slices(self, width: int) -> tuple[slice, slice]:
        """Where they lie in the old and the new version of a column with so many bytes an entry."""
        old, new, size = self.old_start * width, self.new_start * width, self.length * width
        return slice(old, old + size), slice(new, new + size)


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
    if (old.names, old.hashes) == (new.names, new.hashes) or _is_blank(new.hashes) or _is_blank(old.hashes):
        return changed_pairs(old, new)
    return (
        (first, second)
        for first, second in pair_entries(old, new)
        if not (first and second and is_same_row(first, second)) or _hashes_differ(first.hash, second.hash)
    )


def changed_pairs(old: Directory, new: Directory, with_copy_ids: bool = False) -> Iterator[Pair]:
    """By name, the entries that were added or removed, or whose metadata differs.

    With `with_copy_ids`, also those for which another file on the device stands.
    """
    has_same_rows = old.stats == new.stats and old.names == new.names
    if has_same_rows and (not with_copy_ids or old.copy_ids == new.copy_ids):
        return
    old_end = new_end = 0
    for stretch in (*common_stretches(old, new), Stretch(old.count, new.count, 0)):
        old_start, new_start, length = stretch
        if (old_start, new_start) != (old_end, new_end):
            yield from _unpaired(old, range(old_end, old_start), new, range(new_end, new_start))
        if length:
            offsets = _differing_offsets(old.stats, new.stats, stretch, _ROW)
            if with_copy_ids:
                offsets |= _differing_offsets(old.copy_ids, new.copy_ids, stretch, COPY_ID)
            for offset in sorted(offsets):
                yield old.entry(old_start + offset), new.entry(new_start + offset)
        old_end, new_end = old_start + length, new_start + length


def common_stretches(old: Directory, new: Directory) -> Iterator[Stretch]:
    """All the names that both hold. A stretch compares and copies as one byte string."""
    if old.names == new.names:
        yield Stretch(0, 0, new.count)
        return
    old_names, new_names = old.name_list(), new.name_list()
    common = set(old_names).intersection(new_names)
    olds = list(compress(count(), map(common.__contains__, old_names)))
    news = list(compress(count(), map(common.__contains__, new_names)))
    sums, start = list(map(operator.add, olds, news)), 0
    # Within a stretch, both indices go up by one.
    for end in compress(count(1), map((2).__ne__, map(operator.sub, [*sums[1:], -1], sums))):
        yield Stretch(olds[start], news[start], end - start)
        start = end


def _unpaired(old: Directory, removed: range, new: Directory, added: range) -> Iterator[Pair]:
    entries = heapq.merge(map(old.entry, removed), map(new.entry, added), key=operator.attrgetter("name"))
    return ((entry, None) if entry.directory is old else (None, entry) for entry in entries)


def _differing_offsets(old: bytearray, new: bytearray, stretch: Stretch, cell: struct.Struct) -> set[int]:
    old_slice, new_slice = stretch.slices(cell.size)
    before, after = old[old_slice], new[new_slice]
    if before == after:
        return set()
    return set(compress(count(), map(operator.ne, cell.iter_unpack(before), cell.iter_unpack(after))))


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


def _hashes_differ(old: bytes, new: bytes) -> bool:
    return old != new and not _is_blank(new) and not _is_blank(old)


def _is_blank(hashes: bytes | bytearray) -> bool:
    """A scan has no hashes yet."""
    return hashes == bytes(len(hashes))
