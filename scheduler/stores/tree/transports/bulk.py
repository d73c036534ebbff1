"""Links or copies many entries into a tree on a local disk, where two processes are nearly twice as fast."""

import errno
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import compress, count, islice
from typing import NamedTuple, TypeVar

from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Directory, Entry
from scheduler.stores.tree.transports.plain_files import copy_plain_file, looks_plain
from scheduler.system.files import Cursor, make_writable
from scheduler.system.forking import Beat, map_in_rounds
from scheduler.system.process import guarded_fds
from scheduler.system.watchdog import StallWatchdog

R = TypeVar("R")

NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)
UNLINKABLE = (*NOT_THERE, errno.EMLINK, errno.EEXIST, errno.EPERM)

_ENTRIES_PER_PORTION = 100
_PORTIONS_PER_ROUND = 200
_PORTIONS_WORTH_SHARING = 10


class _Neighbours(NamedTuple):
    directory: Directory
    indices: list[int]


_Portion = list[_Neighbours]
_Copied = tuple[bytes, int, bytes]  # A directory's path, an index in it, and that file's hash.


def link_entries(
    top_fd: int, basis: str, tree: str, entries: EntrySet, watchdog: StallWatchdog
) -> list[bytes]:
    """Each lies in the basis under its own path. Return the paths that could not be linked."""
    work, failed = partial(_link, top_fd, os.fsencode("/" + basis), os.fsencode("/" + tree)), []
    for linked, unlinked in _shared_out(work, entries, top_fd, watchdog):
        failed += unlinked
        watchdog.beat(linked)
    return failed


def copy_entries(
    top_fd: int,
    tree: str,
    entries: EntrySet,
    locate: Callable[[bytes], bytes],
    keeps_owners: bool,
    watchdog: StallWatchdog,
) -> Iterator[tuple[Entry, bytes]]:
    """Yield the plain files that were copied, each with its hash."""
    work = partial(_copy, top_fd, os.fsencode("/" + tree), locate, keeps_owners)
    for copied in _shared_out(work, entries, top_fd, watchdog):
        for parent, index, digest in copied:
            yield entries.directory(parent).entry(index), digest


def _shared_out(
    work: Callable[[Sequence[_Portion], Beat], R], entries: EntrySet, top_fd: int, watchdog: StallWatchdog
) -> Iterator[R]:
    # If we are killed, the device must stay locked until the second process has stopped writing.
    kept_fds = (top_fd, *guarded_fds())
    return map_in_rounds(
        work, _portions(entries), watchdog, _PORTIONS_PER_ROUND, _PORTIONS_WORTH_SHARING, kept_fds
    )


def _portions(entries: EntrySet) -> Iterator[_Portion]:
    portion: _Portion = []
    size = 0
    for directory, flags in entries.directories():
        members = compress(count(), flags)
        while indices := list(islice(members, _ENTRIES_PER_PORTION)):
            portion.append(_Neighbours(directory, indices))
            if (size := size + len(indices)) >= _ENTRIES_PER_PORTION:
                yield portion
                portion, size = [], 0
    if portion:
        yield portion


def _link(
    top_fd: int, basis: bytes, tree: bytes, portions: Sequence[_Portion], beat: Beat
) -> tuple[int, list[bytes]]:
    """How many were tried, and the paths that failed."""
    tried, failed = 0, []
    with closing(Cursor(os.dup(top_fd))) as old, closing(Cursor(os.dup(top_fd), create=True)) as new:
        for directory, indices in (neighbours for portion in portions for neighbours in portion):
            names, old_fd, new_fd = directory.name_list(), None, None
            for name in map(names.__getitem__, indices):
                try:
                    if new_fd is None:
                        old_fd = old.open(basis + directory.path)
                        make_writable(new_fd := new.open(tree + directory.path))
                    os.link(name, name, src_dir_fd=old_fd, dst_dir_fd=new_fd, follow_symlinks=False)
                except OSError as error:
                    if error.errno not in UNLINKABLE:
                        raise
                    failed.append(directory.path + b"/" + name)
            tried += len(indices)
            beat(0)
    return tried, failed


def _copy(
    top_fd: int,
    tree: bytes,
    locate: Callable[[bytes], bytes],
    keeps_owners: bool,
    portions: Sequence[_Portion],
    beat: Beat,
) -> list[_Copied]:
    copied = []
    with closing(Cursor(os.dup(top_fd), create=True)) as cursor:
        for directory, indices in (neighbours for portion in portions for neighbours in portion):
            for entry in filter(looks_plain, map(directory.entry, indices)):
                beat(0)
                try:
                    make_writable(dir_fd := cursor.open(tree + directory.path))
                except OSError:
                    break  # rsync will then try, and will name the cause if it fails too.
                if digest := copy_plain_file(entry, locate(entry.path), dir_fd, keeps_owners):
                    copied.append((directory.path, entry.index, digest))
    return copied
