"""The part of a backup that the user named."""

import os
from collections.abc import Iterator, Sequence

from scheduler.errors import BackupdError
from scheduler.formats.listing import Directory, Entry, Listing, is_within, stored_path
from scheduler.text import printable


def stored_paths(typed: Sequence[str]) -> list[bytes]:
    """Absolute, with none inside another. Naming nothing means everything."""
    paths = sorted({stored_path("/" + os.path.abspath(path).lstrip("/")) for path in typed}) or [b""]
    return [path for path in paths if not any(is_within(path, it) for it in paths if it != path)]


def require_present(listing: Listing, paths: Sequence[bytes]) -> None:
    for path in paths:
        if path and listing.find(path) is None:
            raise BackupdError(
                f"this backup holds no {printable(path)}",
                hint="give the path as it was on the source; `backupd versions PATH` looks on every device",
            )


def narrow(listing: Listing, paths: Sequence[bytes]) -> Listing:
    """The paths, all below them, and the directories that lead to them."""
    if paths == [b""]:
        return listing
    kept = []
    for directory in listing.directories.values():
        if any(is_within(directory.path, path) for path in paths):
            kept.append(directory)
        elif any(is_within(path, directory.path) for path in paths):
            entries = [it for it in directory.entries() if any(is_within(path, it.path) for path in paths)]
            directory.keep_only(entries)
            kept.append(directory)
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
