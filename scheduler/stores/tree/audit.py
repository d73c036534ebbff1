"""The last look at a tree before it is committed."""

import stat
from typing import NamedTuple

from scheduler.formats.listing import STAT, Listing, Stat
from scheduler.formats.marker import FilesystemFeatures
from scheduler.stores.tree.alteration import is_stored_as_listed
from scheduler.stores.tree.layout import kinds_left_out
from scheduler.stores.tree.transports.base import Transport

_SIZE = Stat._fields.index("size")
_MTIME = Stat._fields.index("mtime_ns")


class Audit(NamedTuple):
    mismatch: str | None = None  # How the tree's names differ from the listing's.
    altered: tuple[bytes, ...] = ()  # Files that are there, but not with the size and time that they had.


def audit_tree(transport: Transport, listing: Listing, tree: str) -> Audit:
    """Someone may have tidied the spare, or have opened a file in it and saved it."""
    keeps = transport.abilities.keeps
    if transport.holds_exactly(tree, list(listing.directories.values())):
        return Audit()  # This gives the same answer, sooner.
    checklist = _Checklist(listing, keeps)
    transport.list_entries(tree, checklist.tick_off)
    found, altered = checklist.found, tuple(checklist.altered)
    if found != checklist.expected:
        return Audit(f"it holds {found:,} entries, and should hold {checklist.expected:,}", altered)
    return Audit("some names differ" if checklist.has_strays else None, altered)


class _Checklist:
    """It holds the names of a directory only from the first that is found until the last."""

    def __init__(self, listing: Listing, keeps: FilesystemFeatures) -> None:
        self.found = 0
        self.has_strays = False
        self.altered: list[bytes] = []
        self._keeps = keeps
        self._left_out = kinds_left_out(keeps)
        self._untouched = dict(listing.directories)
        self._awaited: dict[bytes, dict[bytes, tuple[int, ...]]] = {}
        self.expected = len(listing) - listing.count_kinds(self._left_out)

    def tick_off(self, path: bytes, size: int, mtime_s: int) -> None:
        """This runs once for every entry."""
        self.found += 1
        parent, _, name = path.rpartition(b"/")
        awaited = self._awaited.get(parent) or self._await(parent)
        if (row := awaited.pop(name, None)) is None:
            self.has_strays = True
        elif (size, mtime_s) != (row[_SIZE], row[_MTIME] // 1_000_000_000) and not is_stored_as_listed(
            Stat._make(row), size, mtime_s, self._keeps
        ):
            self.altered.append(path)
        if not awaited:
            del self._awaited[parent]

    def _await(self, path: bytes) -> dict[bytes, tuple[int, ...]]:
        rows = {}
        if directory := self._untouched.pop(path, None):
            rows = dict(zip(directory.name_list(), STAT.iter_unpack(directory.stats), strict=True))
        if self._left_out:
            rows = {name: row for name, row in rows.items() if stat.S_IFMT(row[0]) not in self._left_out}
        self._awaited[path] = rows
        return rows
