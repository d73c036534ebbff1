"""What a restore's target already holds at the places where the backup's entries belong."""

import os
import stat
from collections.abc import Collection
from dataclasses import dataclass, field

from scheduler.formats.listing import Entry, Listing, is_within, parents_of, stored_path
from scheduler.stores.opening import is_device


@dataclass
class Obstacles:
    files: set[bytes] = field(default_factory=set)  # These may be overwritten, if the user says so.
    immovable: dict[bytes, str] = field(default_factory=dict)  # By path, why nothing can be put there.
    # The directories that both have, parents first, each with its real path on this machine.
    shared_directories: dict[bytes, bytes] = field(default_factory=dict)
    followed_links: set[bytes] = field(default_factory=set)


def find_obstacles(listing: Listing, target: bytes, sources: Collection[bytes]) -> Obstacles:
    """`target` must be a real path. It need not exist."""
    obstacles = Obstacles(shared_directories={b"": target})
    waiting = [b""] if os.path.isdir(target + b"/") else []
    while waiting:
        parent = waiting.pop()
        for entry in listing.directories[parent].entries():
            place = obstacles.shared_directories[parent] + b"/" + entry.name
            try:
                found = os.lstat(place)
            except OSError:
                continue  # If more is wrong than that it is absent, writing it will show the cause.
            if stat.S_ISDIR(found.st_mode) and not entry.stat.is_directory:
                obstacles.immovable[entry.path] = "a directory is in the way, and a restore removes none"
            elif stat.S_ISDIR(found.st_mode):
                obstacles.shared_directories[entry.path] = place
            elif not (entry.stat.is_directory and stat.S_ISLNK(found.st_mode)):
                obstacles.files.add(entry.path)
            elif _leads_to_source(entry, place, target, sources):
                obstacles.shared_directories[entry.path] = stored_path(os.fsdecode(os.path.realpath(place)))
                obstacles.followed_links.add(entry.path)
            else:
                obstacles.immovable[entry.path] = "a symlink is in the way, and a restore does not follow it"
            if entry.path in obstacles.shared_directories:
                waiting.append(entry.path)
    return obstacles


def enclosing_device(path: bytes) -> bytes | None:
    return next(
        (place for place in (path, *parents_of(path)) if place and is_device(os.fsdecode(place))), None
    )


def _leads_to_source(entry: Entry, link: bytes, target: bytes, sources: Collection[bytes]) -> bool:
    """Whether the link is part of the machine's layout, like /home -> var/home. Backups follow those too."""
    if not any(is_within(source, entry.path) for source in sources):
        return False
    destination = os.path.realpath(link)
    if not os.path.isdir(destination) or not is_within(destination, target) or enclosing_device(destination):
        return False
    # An intruder may have put a link in a source's own place, so that one must lead where it did before.
    if entry.path in sources and os.stat(destination).st_ino != entry.stat.inode:
        return False
    return _is_trusted(link)


def _is_trusted(link: bytes) -> bool:
    """No other user may have a say in where it leads, so each link that it passes through counts too."""
    if os.lstat(link).st_uid not in (0, os.geteuid()):
        return False
    way = os.path.join(os.path.dirname(link), os.readlink(link)).rstrip(b"/")
    return all(_is_trusted(step) for step in (way, *parents_of(way)) if os.path.islink(step))
