"""Where a local path really leads, through symlinks and bind mounts, without waiting for any device."""

import os
import re
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

Address = tuple[str, str]  # A name space, and an absolute path in it.

_PATIENCE_S = 0.5
_MOST_LINKS = 40
# Even a look at these can wait for ever on a server or a helper process, or set off a mount.
_MAY_HANG = ("fuse", "nfs", "cifs", "smb", "autofs", "ceph", "9p", "afs", "lustre", "coda", "virtiofs")
_OVER_A_NETWORK = ("nfs", "cifs", "smb", "ceph", "afs", "lustre", "davfs", "fuse.sshfs", "fuse.rclone")


class _Mount(NamedTuple):
    point: str
    filesystem: str
    root: str  # The directory of the filesystem that shows at the mount point.
    kind: str


def local_addresses(paths: Sequence[str]) -> dict[str, list[Address]]:
    """Each path as written and, as far as can be told at once, as it resolves."""
    mounts = _read_mounts()
    resolved: dict[str, str] = {}

    def resolve_all() -> None:
        for path in paths:
            resolved[path] = _resolve(path, mounts)

    # A failing disk can block too, and a blocked system call can only be left behind.
    thread = threading.Thread(target=resolve_all, name="resolve-paths", daemon=True)
    thread.start()
    thread.join(_PATIENCE_S)
    return {path: list(_addresses(path, resolved.get(path), mounts)) for path in paths}


def is_on_network_filesystem(path: str) -> bool:
    """Goes by the path as it is written, so it touches no disk."""
    mount = _mount_of(path, _read_mounts())
    return mount is not None and mount.kind.startswith(_OVER_A_NETWORK)


def _addresses(path: str, real_path: str | None, mounts: dict[str, _Mount]) -> Iterator[Address]:
    yield "local", path
    if real_path:
        yield "local", real_path
        if mount := _mount_of(real_path, mounts):
            inside = os.path.join(mount.root, os.path.relpath(real_path, mount.point))
            yield mount.filesystem, os.path.normpath(inside)


def _resolve(path: str, mounts: dict[str, _Mount]) -> str:
    """Like `os.path.realpath`, but it follows no link on a filesystem that may hang."""
    current = "/"
    links = 0
    remaining = path.split("/")[::-1]
    while remaining:
        step = os.path.normpath(os.path.join(current, remaining.pop()))
        target = _read_link(step, mounts) if links < _MOST_LINKS else None
        if target is None:
            current = step
        else:
            links += 1
            current = "/" if target.startswith("/") else current
            remaining += target.split("/")[::-1]
    return current


def _read_link(path: str, mounts: dict[str, _Mount]) -> str | None:
    mount = _mount_of(path, mounts)
    if mount and mount.point != "/" and mount.kind.startswith(_MAY_HANG):
        return None
    try:
        return os.readlink(path)
    except OSError:
        return None


def _mount_of(path: str, mounts: dict[str, _Mount]) -> _Mount | None:
    while path not in mounts and path != "/":
        path = os.path.dirname(path)
    return mounts.get(path)


def _read_mounts() -> dict[str, _Mount]:
    try:
        with open("/proc/self/mountinfo", "rb") as file:
            rows = [line.split(b" ") for line in file]
    except OSError:
        return {}
    mounts = [
        _Mount(_unescape(row[4]), row[2].decode(), _unescape(row[3]), _unescape(row[row.index(b"-", 6) + 1]))
        for row in rows
    ]
    return {mount.point: mount for mount in mounts}  # Of mounts at one point, the last is on top.


def _unescape(field: bytes) -> str:
    if b"\\" in field:
        field = re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), field)
    return os.fsdecode(field)
