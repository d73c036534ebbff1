"""Opens live files, which may have turned into anything since the scan."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY


@contextmanager
def open_regular(path: bytes) -> Iterator[tuple[int, os.stat_result]]:
    """A descriptor and its status. Raises OSError for anything but a readable regular file."""
    _require_regular(os.lstat(path))  # Merely opening a device node can have effects.
    try:
        descriptor = os.open(path, _FLAGS | getattr(os, "O_NOATIME", 0))
    except PermissionError:
        descriptor = os.open(path, _FLAGS)  # Only a file's owner may leave its atime alone.
    try:
        yield descriptor, _require_regular(os.fstat(descriptor))
    finally:
        os.close(descriptor)


def _require_regular(status: os.stat_result) -> os.stat_result:
    if not stat.S_ISREG(status.st_mode):
        raise OSError("not a regular file")
    return status
