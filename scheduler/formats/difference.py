"""Pairs the entries of two listings, skipping the directories in which nothing differs."""

from collections.abc import Iterable, Iterator

from scheduler.formats.listing import STAT, Directory, Entry, Listing

Pair = tuple[Entry | None, Entry | None]


def is_same(old: Directory, new: Directory) -> bool:
    return old.names == new.names and old.stats == new.stats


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


def differences(old: Iterable[Directory], new: Listing) -> Iterator[Pair]:
    """Every entry that was added or removed, or whose metadata or hash differs."""
    unseen = dict(new.directories)
    for before in old:
        after = unseen.pop(before.path, None)
        if after is None:
            yield from ((entry, None) for entry in before.entries())
        elif not is_same(before, after) or _hashes_differ(before.hashes, after.hashes):
            for first, second in pair_entries(before, after):
                if not (first and second and is_same_row(first, second)) or _hashes_differ(
                    first.hash, second.hash
                ):
                    yield first, second
    for after in unseen.values():
        yield from ((None, entry) for entry in after.entries())


def _hashes_differ(old: bytes | bytearray, new: bytes | bytearray) -> bool:
    """A scan has no hashes yet."""
    return old != new and new.count(0) != len(new)
