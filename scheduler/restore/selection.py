"""The part of a backup that the user named."""

import os
from collections.abc import Collection, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import islice

from scheduler.errors import BackupdError
from scheduler.formats.listing import Directory, Entry, Listing, is_within, stored_path
from scheduler.formats.manifest import Manifest
from scheduler.text import printable


def stored_paths(typed: Sequence[str]) -> list[bytes]:
    """Absolute, with none inside another. Naming nothing means everything."""
    paths = sorted({stored_path("/" + os.path.abspath(path).lstrip("/")) for path in typed}) or [b""]
    return [path for path in paths if not any(is_within(path, other) for other in paths if other != path)]


def require_present(listing: Listing, paths: Sequence[bytes]) -> None:
    for path in paths:
        if path and listing.find(path) is None:
            raise BackupdError(
                f"this backup holds no {printable(path)}",
                hint="`backupd find NAME` and `backupd versions PATH` look in every backup",
            )


def look_up(manifest: Manifest, paths: Collection[bytes]) -> list[Entry]:
    """The entries at these paths, without loading the whole listing."""
    parents = {path.rpartition(b"/")[0] for path in paths}
    holders = (directory for directory in manifest.directories() if directory.path in parents)
    return Listing(islice(holders, len(parents))).find_all(paths)


def expand_globs(listing: Listing, paths: Sequence[bytes]) -> list[bytes]:
    """As a shell would. A path that exists as it is written, or that matches nothing, stays as it is."""
    expanded = []
    for path in paths:
        matches = [b""]
        for part in () if listing.find(path) else path.split(b"/")[1:]:
            directories = filter(None, map(listing.directories.get, matches))
            matches = [
                one.path + b"/" + name
                for one in directories
                for name in one.name_list()
                if name == part or fnmatchcase(os.fsdecode(name), os.fsdecode(part))
            ]
        expanded += [match for match in matches if match] or [path]
    return expanded


def narrow(listing: Listing, paths: Sequence[bytes]) -> Listing:
    """The paths, all below them, and the directories that lead to them."""
    if paths == [b""]:
        return listing
    kept = []
    for directory in listing.directories.values():
        if any(is_within(directory.path, path) for path in paths):
            kept.append(directory)
        elif any(is_within(path, directory.path) for path in paths):
            aside = (
                entry
                for entry in directory.entries()
                if not any(is_within(path, entry.path) for path in paths)
            )
            kept.append(directory.without(entry.index for entry in aside))
    return Listing(kept)


def walk(listing: Listing, directory: Directory, recursive: bool = True) -> Iterator[Entry]:
    """In the order of their paths."""
    waiting = [directory.entries()]
    while waiting:
        if (entry := next(waiting[-1], None)) is None:
            waiting.pop()
            continue
        yield entry
        if recursive and (below := listing.directories.get(entry.path)):
            waiting.append(below.entries())
