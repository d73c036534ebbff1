"""Decides, from the scan and the device's manifest, what each entry needs. The answer is its mark."""

import re
from collections.abc import Collection, Iterable, Iterator

from scheduler.backup.findings import Findings, Trouble
from scheduler.formats.difference import Pair, differing_rows, is_same_row, pair_entries
from scheduler.formats.listing import FRESH, HASH_BYTES, STAT, Directory, Entry, Listing
from scheduler.formats.marker import Keeps

# Beside FRESH, which the manifest keeps, these last for one run.
COPY = 2  # Must be sent. For a directory: its attributes must be.
LINK = 4  # Unchanged, but missing from the spare tree.
SENT = 8  # Copied, and not yet known to have held still meanwhile.
STALE = 16  # The spare tree may hold something wrong at this path.
GONE = 32  # Leaves the listing.
ONLY_TIME = 64  # With COPY: of this directory's attributes, none but the time is wrong.

# How the tree to be written relates to the old backup: tables from an unchanged entry's old mark to its new.
TWIN = bytes(LINK if mark & FRESH else 0 for mark in range(256))
EMPTY = bytes([LINK]) * 256
ITSELF = bytes(256)

_NOT_ON_FAT = re.compile(r'[\x00-\x1f"*:<>?\\|\udc80-\udcff]|[. ]$')


def mark_changes(
    listing: Listing, old: Iterable[Directory], target: bytes, damaged: Collection[bytes]
) -> None:
    """`target` says how the tree to be written relates to the old one: TWIN, EMPTY or ITSELF."""
    listing.set_marks(FRESH | COPY)
    for before in old:
        after = listing.directories.get(before.path)
        if after is None:
            continue
        if before.names == after.names:
            after.hashes, after.marks = before.hashes, before.marks.translate(target)
            for index in differing_rows(before, after):
                changed = after.entry(index)
                changed.hash, changed.mark = bytes(HASH_BYTES), FRESH | COPY
            continue
        for was, now in pair_entries(before, after):
            if was and now and is_same_row(was, now):
                now.hash, now.mark = was.hash, target[was.mark]
        touch_directory(listing, after.path, FRESH)
    for path in damaged:
        if entry := listing.find(path):
            entry.mark = FRESH | COPY
    mark_whole_groups(listing, FRESH | COPY)


def touch_directory(listing: Listing, path: bytes, more: int = 0) -> None:
    """Adding or removing a name changes a directory's time, which must then be set again."""
    if entry := listing.find(path):
        entry.mark |= COPY | more | (0 if entry.mark else ONLY_TIME)


def mark_whole_groups(listing: Listing, mark: int) -> None:
    """Hard links are only kept among files that are copied together."""
    inodes = {row[7] for row in listing.marked_stats(COPY) if row[3] > 1}
    for directory in listing.directories.values() if inodes else ():
        for index, row in enumerate(STAT.iter_unpack(directory.stats)):
            if row[3] > 1 and row[7] in inodes:
                directory.marks[index] = mark


def obsolete_paths(listing: Listing, old: Iterable[Directory]) -> Iterator[bytes]:
    """What the old backup holds and the new one does not share. A directory stands for all below it."""
    for before in old:
        after = listing.directories.get(before.path)
        if after is None:
            continue
        pairs: Iterable[Pair] = pair_entries(before, after)
        if before.names == after.names:
            pairs = [(before.entry(i), after.entry(i)) for i, mark in enumerate(after.marks) if mark & FRESH]
        for was, now in pairs:
            if was and (now is None or (now.mark & FRESH and not _are_directories(was, now))):
                yield was.path


def _are_directories(first: Entry, second: Entry) -> bool:
    return first.stat.is_directory and second.stat.is_directory


def drop_unstorable_names(listing: Listing, keeps: Keeps, findings: Findings) -> bool:
    """Return whether there were any. On some filesystems `a` would silently overwrite `A`."""
    if keeps.any_name and keeps.letter_case:
        return False
    for directory in listing.directories.values():
        taken = set()
        for entry in directory.entries():
            name = entry.name.decode(errors="surrogateescape")
            folded = name if keeps.letter_case else name.casefold()
            if folded in taken or (not keeps.any_name and _NOT_ON_FAT.search(name)):
                entry.mark = GONE
                findings.add(Trouble.UNSTORABLE, entry.path)
            taken.add(folded)
    found_any = any(listing.marked(GONE))
    listing.drop_marked(GONE)
    return found_any
