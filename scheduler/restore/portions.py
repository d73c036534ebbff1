"""Divides a restore among the filesystems of its target, so that each file is staged where it will stay."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from scheduler.formats.listing import Listing, is_within
from scheduler.restore.selection import narrow


@dataclass(frozen=True)
class Portion:
    """The part of a restore that goes to one mounted filesystem."""

    top: bytes
    listing: Listing  # It includes the directories that lead to the top.
    paths: list[bytes]  # What is to be fetched.
    nested: list[bytes]  # The tops of the portions below this one.
    staging_places: list[bytes]  # The real paths of its existing directories, the most suitable first.


def divide(listing: Listing, paths: Sequence[bytes], existing: Mapping[bytes, bytes]) -> Iterator[Portion]:
    """`existing` gives the real path of each directory that the target has already, parents first."""
    mounts = {path: _mount_of(place) for path, place in existing.items()}
    top_of: dict[bytes, bytes] = {}
    members: dict[bytes, list[bytes]] = {}
    for path in existing:
        parent = path.rpartition(b"/")[0]
        top_of[path] = top_of[parent] if path and mounts[path] in (mounts[parent], None) else path
        members.setdefault(top_of[path], []).append(path)
    for top, directories in members.items():
        nested = [other for other in members if other != top and is_within(other, top)]
        part = Listing(narrow(listing, [top]).directories.values())
        part.remove(nested)
        places = [existing[path] for path in (_deepest_common(part, top, existing), *directories)]
        yield Portion(top, part, [path for path in paths if is_within(path, top)] or [top], nested, places)


def _mount_of(directory: bytes) -> tuple[int, str] | None:
    """A rename crosses neither a bind mount, which keeps st_dev, nor a subvolume, which keeps the mount."""
    with suppress(OSError):
        fd = os.open(directory + b"/", os.O_PATH | os.O_DIRECTORY)
        try:
            facts = Path(f"/proc/self/fdinfo/{fd}").read_text()
            return os.fstat(fd).st_dev, facts.partition("mnt_id:")[2].partition("\n")[0]
        finally:
            os.close(fd)
    return None


def _deepest_common(listing: Listing, top: bytes, existing: Mapping[bytes, bytes]) -> bytes:
    """The deepest existing directory that all lies in, which the user is the most likely to own."""
    path = top
    while len(names := listing.directories[path].name_list()) == 1 and path + b"/" + names[0] in existing:
        path += b"/" + names[0]
    return path
