"""Shares out a whole tree among several rsyncs that each recurse."""

from collections import Counter
from collections.abc import Iterator

from scheduler.formats.listing import STAT, parents_of
from scheduler.sources.scan import Scan


def subtrees_in_shares(scan: Scan, entries_per_share: int, most_paths: int) -> Iterator[list[bytes]]:
    """Lists of directories, none within another. What lies in none of them must be sent by name."""
    share: list[bytes] = []
    entries = 0
    for path, size in _largest_subtrees(scan, entries_per_share):
        if share and (entries + size > entries_per_share or len(share) >= most_paths):
            yield share
            share, entries = [], 0
        share.append(path)
        entries += size
    if share:
        yield share


def _largest_subtrees(scan: Scan, most_entries: int) -> Iterator[tuple[bytes, int]]:
    """None holds a hard-linked file, since rsync ties only the names that it sends in one call."""
    sizes: Counter[bytes] = Counter()
    unfit = set(scan.roots.spine)
    for path, directory in scan.listing.directories.items():
        lineage = (path, *parents_of(path))
        for place in lineage:
            sizes[place] += directory.count
        if any(links > 1 for _, _, _, links, _, _, _, _ in STAT.iter_unpack(directory.stats)):
            unfit.update(lineage)
    fit = {path for path, size in sizes.items() if path and size <= most_entries and path not in unfit}
    # An rsync that starts below an excluded directory would not know that it is.
    excluded = {*scan.omissions.passed_through, *scan.not_entered}
    for path in sorted(fit):
        if path.rpartition(b"/")[0] not in fit and excluded.isdisjoint(parents_of(path)):
            yield path, sizes[path]
