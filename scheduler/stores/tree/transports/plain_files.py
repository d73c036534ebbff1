"""Copies ordinary small files onto a local disk, for less than half of what rsync would cost."""

import errno
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

from xxhash import xxh128_digest

from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Entry, stat_of

_LARGEST_BYTES = 8 << 20  # It is held in memory, and a part of it is not resumed.
_SAMPLE_SIZE = 200
_UNUSUAL_BITS = stat.S_ISUID | stat.S_ISGID | stat.S_ISVTX


def looks_plain(entry: Entry) -> bool:
    """Whether it is a small regular file with one name, no holes and a mode that its owner can read."""
    row = entry.stat
    has_usual_mode = row.mode & (_UNUSUAL_BITS | stat.S_IRUSR) == stat.S_IRUSR
    is_sparse = entry.name in (entry.directory.holes or ())
    return row.is_file and row.links == 1 and row.size <= _LARGEST_BYTES and has_usual_mode and not is_sparse


def are_mostly_plain(entries: EntrySet, locate: Callable[[bytes], bytes]) -> bool:
    """A guess from a sample. Under SELinux, for one, every file has an extended attribute."""
    sample, plain = list(islice(entries, 0, None, len(entries) // _SAMPLE_SIZE + 1)), 0
    for entry in filter(looks_plain, sample):
        with suppress(OSError):
            plain += not os.listxattr(locate(entry.path), follow_symlinks=False)
    return 2 * plain > len(sample)


def copy_plain_file(entry: Entry, live: bytes, dir_fd: int, keeps_owners: bool) -> bytes | None:
    """Return the hash of the new file. None leaves it to rsync, which names the cause if it fails too."""
    try:
        if (content := _read_as_listed(entry, live)) is not None:
            _write(entry, content, dir_fd, keeps_owners)
            return xxh128_digest(content)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise  # Otherwise all the other files would be read in vain.
    return None


def _read_as_listed(entry: Entry, live: bytes) -> bytes | None:
    """None unless the path still leads to the very file that was scanned, and it has no other attributes."""
    row, fd = entry.stat, os.open(live, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        if stat_of(os.fstat(fd)) != row or row.is_time_clamped or os.listxattr(fd):
            return None
        content = os.read(fd, row.size + 1)
        return content if len(content) == row.size else None
    finally:
        os.close(fd)


def _write(entry: Entry, content: bytes, dir_fd: int, keeps_owners: bool) -> None:
    """It never opens a file that is there, which a backup may hold, and it leaves none behind if it fails."""
    row, fd = entry.stat, os.open(entry.name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=dir_fd)
    try:
        try:
            if os.write(fd, content) != len(content) or os.listxattr(fd):
                raise OSError("it was cut short, or has inherited an ACL")
            if keeps_owners:
                os.fchown(fd, row.uid, row.gid)
            os.fchmod(fd, stat.S_IMODE(row.mode))
            os.utime(fd, ns=(row.mtime_ns,) * 2)
        finally:
            os.close(fd)  # A network filesystem may report a failed write only now.
    except OSError:
        os.unlink(entry.name, dir_fd=dir_fd)
        raise
