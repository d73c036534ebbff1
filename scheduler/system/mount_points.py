"""Which filesystem a local path lies on, and whether one is meant to be mounted there."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

_FOR_MOUNT_POINTS = ("/mnt", "/media", "/run/media")


class ActiveMount(NamedTuple):
    device_number: int
    kind: str
    is_filesystem_read_only: bool  # This is so for everyone, and not only in a sandbox.
    root: str  # The directory of the filesystem that it shows.


def active_mounts() -> dict[str, ActiveMount]:
    """By mount point, bind mounts included. Of several at one point, the one on top counts."""
    mounts = {}
    with suppress(OSError), open("/proc/self/mountinfo", "rb") as file:
        for row in (line.rstrip(b"\n").split(b" ") for line in file):
            kind, _, options = row[row.index(b"-", 6) + 1 :][:3]
            number = os.makedev(*map(int, row[2].split(b":")))
            is_read_only = b"ro" in options.split(b",")
            mounts[_unescape(row[4])] = ActiveMount(
                number, os.fsdecode(kind), is_read_only, _unescape(row[3])
            )
    return mounts


def is_bound_onto_itself(point: str, mounts: dict[str, ActiveMount]) -> bool:
    """A sandbox does so to make a directory read-only. It shows the files that are there anyway."""
    above = next((place for place in _with_parents(point) if place != point and place in mounts), None)
    if above is None or mounts[above].device_number != mounts[point].device_number:
        return False
    return mounts[point].root == os.path.join(mounts[above].root, os.path.relpath(point, above))


def filesystem_type(device_number: int) -> str | None:
    kinds = (mount.kind for mount in active_mounts().values() if mount.device_number == device_number)
    return next(kinds, None)


def is_on_read_only_filesystem(path: str) -> bool:
    mount = active_mounts().get(mount_point_of(path))
    return mount is not None and mount.is_filesystem_read_only


def mount_point_of(path: str) -> str:
    """The path need not exist. A bind mount from the same filesystem does not count."""
    return next(place for place in _with_parents(os.path.realpath(path)) if os.path.ismount(place))


def awaited_mount_point(path: str) -> str | None:
    """The directory at or above the path on which a disk seems to belong, if none is mounted there."""
    real, mounted, active = os.path.realpath(path), mount_point_of(path), active_mounts()
    in_fstab = _fstab_mount_points() - active.keys()
    for_mount_points = set(map(os.path.realpath, _FOR_MOUNT_POINTS))
    for place in _with_parents(real):
        if place == mounted:
            # Some systems keep their mount points in memory, while a disk may be mounted at /mnt itself.
            is_in_memory = place in active and active[place].kind == "tmpfs"
            return real if place in for_mount_points and is_in_memory else None
        if place in in_fstab:
            return place
        if place in for_mount_points:
            return real
    return None


def _with_parents(path: str) -> Iterator[str]:
    yield path
    while path != "/":
        yield (path := os.path.dirname(path))


def _fstab_mount_points() -> set[str]:
    with suppress(OSError), open("/etc/fstab", "rb") as file:
        rows = [line.split() for line in file if not line.lstrip().startswith(b"#")]
        places = (_unescape(row[1]) for row in rows if len(row) > 1)
        return {os.path.realpath(place) for place in places if place.startswith("/")}
    return set()


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda octal: bytes([int(octal[1], 8)]), field))
