"""Leaves out of a restore what its target already has."""

import os
import stat
from collections.abc import Sequence
from contextlib import suppress

from scheduler.formats.attributes import UNKNOWN_ATTRIBUTES, read_attribute_digest
from scheduler.formats.listing import Entry, Listing, is_within, stat_of
from scheduler.restore.catalog import OpenBackup
from scheduler.restore.obstacles import Obstacles
from scheduler.restore.selection import narrow
from scheduler.system.files import hash_file

_MOST_PATHS = 200  # A store tries every path on every file, so beyond this it is faster to fetch all.


def find_identical(
    opened: OpenBackup, listing: Listing, obstacles: Obstacles, with_metadata: bool
) -> set[bytes]:
    """Every file is read, since whatever spoiled it may have put its size and time back."""
    watchdog, algorithm, identical = opened.store.watchdog, opened.manifest.header.keeps.hash, set()
    watchdog.step("comparing with what is there", len(obstacles.files))
    for entry in listing.find_all(sorted(obstacles.files)):
        watchdog.beat(1)
        place, expected = obstacles.shared_directories[entry.directory.path] + b"/" + entry.name, entry.stat
        with suppress(OSError):
            found = stat_of(os.lstat(place))
            if (
                (found.kind, found.size) == (expected.kind, expected.size)
                and (not with_metadata or _has_same_metadata(entry, place))
                and (found.kind != stat.S_IFLNK or os.readlink(place) == entry.target)
                and (not found.is_file or hash_file(place, algorithm, watchdog.beat) == entry.hash)
            ):
                identical.add(entry.path)
    return identical


def without_identical(
    listing: Listing, paths: Sequence[bytes], obstacles: Obstacles, identical: set[bytes]
) -> tuple[Listing, list[bytes]]:
    """What is left to restore, and the paths to fetch for it. There are none if nothing differs."""
    listing.remove(identical)
    existing, differing = obstacles.shared_directories, []
    for entry in (entry for path in existing for entry in listing.directories[path].entries()):
        if entry.path not in existing:
            differing += [path for path in paths if is_within(path, entry.path)] or [entry.path]
    if len(differing) > _MOST_PATHS:
        return listing, list(paths)
    return narrow(listing, differing or [b"/"]), sorted(differing)


def _has_same_metadata(entry: Entry, place: bytes) -> bool:
    found, expected = stat_of(os.lstat(place)), entry.stat
    return (
        (found.mode, found.uid, found.gid, found.mtime_ns)
        == (expected.mode, expected.uid, expected.gid, expected.mtime_ns)
    ) and entry.attributes in (read_attribute_digest(place), UNKNOWN_ATTRIBUTES)
