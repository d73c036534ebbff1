"""A file is taken for unchanged while its ctime stands. These are the cases in which that misleads."""

import ctypes
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

from scheduler.formats.listing import Directory
from scheduler.system.files import open_regular_fd

SECOND_NS = 1_000_000_000
COARSE_STEP_NS = 10_000_000  # exFAT counts in these steps, and other simple filesystems in multiples.
RECENT_NS = 600 * SECOND_NS  # The kernel writes a dirty page out well within this time.

_WAIT_THEN_START_WRITING = 3
_NOT_ZERO_NS = -COARSE_STEP_NS


def protect_mapped_pages(name: bytes, dir_fd: int) -> None:
    """Start the writing out of a file's dirty pages, so that the next write to one moves the ctime.

    A write through a mapping moves it only when it makes a clean page dirty.
    """
    with suppress(OSError):
        fd = open_regular_fd(name, dir_fd)
        _sync_file_range()(fd, 0, 0, _WAIT_THEN_START_WRITING)
        os.close(fd)


@cache
def _sync_file_range() -> Any:
    function = ctypes.CDLL(None).sync_file_range
    function.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)
    return function


def forget_doubtful_ctimes(directory: Directory, scanned_at_ns: int) -> None:
    """Zero each ctime that could stand still through a change, so that the next backup reads the file.

    A coarse one does so if the change follows closely, and always if it merely mirrors the mtime.
    """
    for entry in directory.entries():
        row = entry.stat
        is_doubtful = row.ctime_ns <= row.mtime_ns or row.ctime_ns > scanned_at_ns - 2 * SECOND_NS
        if not row.is_directory and row.ctime_ns % COARSE_STEP_NS == 0 and is_doubtful:
            entry.stat = row._replace(ctime_ns=0)


def disguise_zero_ctimes(directory: Directory) -> None:
    """Where the filesystem itself says zero, a stored zero would look unchanged for ever."""
    for entry in directory.entries():
        if not (row := entry.stat).is_directory and row.ctime_ns == 0:
            entry.stat = row._replace(ctime_ns=_NOT_ZERO_NS)


def forget_mirrored_ctimes(directories: Iterable[Directory]) -> None:
    """Zero the ctimes of one filesystem's directories, unless some ctime there differs from its mtime."""
    mirroring = []
    for directory in directories:
        if any((row := entry.stat).ctime_ns not in (0, row.mtime_ns) for entry in directory.entries()):
            return
        mirroring.append(directory)
    for directory in mirroring:
        for entry in directory.entries():
            if not (row := entry.stat).is_directory:
                entry.stat = row._replace(ctime_ns=0)
