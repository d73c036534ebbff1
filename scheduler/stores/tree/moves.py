"""Renames, in a tree that is no backup, the directories that were moved in the sources.

That spares their removal, and a new link for each file below them. Inode numbers are only a hint here:
what then lies at the new path is compared with the scan like any other part of the tree.
"""

import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from scheduler.formats.listing import Directory, Listing, Stat, parent_of, parents_of
from scheduler.formats.manifest import Manifest
from scheduler.stores.tree.transports.base import Transport

# No real directory has this row, so the next plan gives one that has it all its attributes.
_UNKNOWN_DIRECTORY = Stat(stat.S_IFDIR, 0xFFFFFFFF, 0xFFFFFFFF, 0, 0, 0, 0, 0)


def follow_moves(transport: Transport, tree: str, present: Manifest, wanted: Listing) -> Iterator[Directory]:
    """Return what the tree then holds, in any order. The old names are still listed, though they are gone."""
    moves = transport.move_directories(tree, _find_moves(present, wanted))
    return _relocated(present.directories(), moves) if moves else present.directories()


def _find_moves(present: Manifest, wanted: Listing) -> Iterator[tuple[bytes, bytes]]:
    """Old and new paths, with a directory before those that were moved into it."""
    gone = [one.path for one in present.directories_where(lambda path, _: path not in wanted.directories)]
    parents = {parent_of(path) for path in gone} & wanted.directories.keys()
    if not parents:
        return
    old = present.part(parents)
    old_paths = {entry.stat.inode: entry.path for entry in old.find_all(gone)}
    for entry in wanted.find_all(sorted(wanted.directories)):
        if old_path := old_paths.pop(entry.stat.inode, None):
            yield old_path, entry.path


def _relocated(directories: Iterable[Directory], moves: Mapping[bytes, bytes]) -> Iterator[Directory]:
    touched: dict[bytes, set[bytes]] = defaultdict(set)  # The names that lead to a new path, by parent.
    for new_path in moves.values():
        for path in (new_path, *parents_of(new_path)):
            touched[parent_of(path)].add(path.rpartition(b"/")[2])
    for directory in directories:
        if top := next((top for top in (directory.path, *parents_of(directory.path)) if top in moves), None):
            directory.path = moves[top] + directory.path[len(top) :]
        if names := touched.pop(directory.path, None):
            directory.put(names, _UNKNOWN_DIRECTORY)
        yield directory
    for path, names in touched.items():
        (directory := Directory.of(path, [], bytearray())).put(names, _UNKNOWN_DIRECTORY)
        yield directory
