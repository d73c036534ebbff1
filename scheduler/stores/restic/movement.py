"""Finds what has changed in the sources between the scan and restic's reading of them."""

import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from scheduler.formats.listing import STAT, Directory, Stat, stat_of
from scheduler.sources.scan import Scan
from scheduler.stores.restic.saving import source_directories
from scheduler.system.forking import Beat, map_in_two_processes
from scheduler.system.watchdog import StallWatchdog

_ENTRIES_WORTH_SHARING = 5000


@dataclass
class Movement:
    files: set[bytes] = field(default_factory=set)
    in_directories: bool = False


def find_movement(scan: Scan, watchdog: StallWatchdog) -> Movement:
    movement, tops = Movement(), {root.stored for root in scan.roots.all}
    directories = source_directories(scan)
    look = partial(_look_through, scan)
    if sum(directory.count for directory in directories) < _ENTRIES_WORTH_SHARING:
        parts = [look(directories, watchdog.beat)]
    else:
        parts = list(map_in_two_processes(look, directories, watchdog))
    for part in parts:
        movement.files |= part.files
        movement.in_directories |= part.in_directories
    for entry in scan.listing.find_all(tops):
        try:
            has_moved = stat_of(os.stat(scan.live_path(entry))) != entry.stat
        except OSError:
            has_moved = True
        if has_moved:
            _note(movement, entry.path, entry.stat.mode)
    return movement


def _look_through(scan: Scan, directories: Sequence[Directory], beat: Beat) -> Movement:
    movement = Movement()
    for directory in directories:
        try:
            fd = os.open(scan.roots.locate(directory.path) + b"/", os.O_PATH | os.O_DIRECTORY)
        except OSError:
            for entry in directory.entries():
                _note(movement, entry.path, entry.stat.mode)
            continue
        try:
            _look_at(directory, fd, movement)
        finally:
            os.close(fd)
        beat(directory.count)
    return movement


def _look_at(directory: Directory, fd: int, movement: Movement) -> None:
    """The hot loop: it runs once for every file."""
    lstat = os.lstat
    for name, row in zip(directory.name_list(), STAT.iter_unpack(directory.stats), strict=True):
        try:
            found = lstat(name, dir_fd=fd)
            is_same = (found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_ino) == row[4:]
            if is_same or stat_of(found) == Stat._make(row):
                continue
        except OSError:
            pass
        _note(movement, directory.path + b"/" + name, row[0])


def _note(movement: Movement, path: bytes, mode: int) -> None:
    if stat.S_ISREG(mode):
        movement.files.add(path)
    else:
        movement.in_directories = True
