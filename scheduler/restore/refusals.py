"""Why a target will not take an entry, in words that name the real cause."""

import errno
import fcntl
import os
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress

from scheduler.formats.listing import Directory, Entry, Listing
from scheduler.text import printable

# FUSE filesystems answer a forbidden character with "no such file".
_BAD_NAME = (errno.EINVAL, errno.EILSEQ, errno.ENOENT)
_NO_SUCH_KIND = (errno.EPERM, errno.ENOSYS, errno.ENOTSUP, errno.EIO)
_GET_FLAGS = 0x80086601  # FS_IOC_GETFLAGS
_LOCKING_FLAGS = {0x10: "immutable (chattr +i)", 0x20: "append-only (chattr +a)"}


def why_not_created(entry: Entry, error: OSError) -> str:
    """The entry was to be made in a directory of our own."""
    if error.errno in _BAD_NAME:
        return "the filesystem there does not accept this name"
    if error.errno in _NO_SUCH_KIND and not entry.stat.is_file and not entry.stat.is_directory:
        if entry.target is not None:
            return f"a symlink cannot be made there: {error.strerror}"
        return f"a special file cannot be made there: {error.strerror}"
    return error.strerror or str(error)


def why_not_replaced(name: bytes, dir_fd: int, error: OSError) -> str:
    if error.errno == errno.EPERM:
        for subject, place in (("the file there", name), ("its directory", b".")):
            if lock := locking_flag(place, dir_fd):
                return f"{subject} is {lock}"
    if error.errno == errno.EBUSY:
        return "the file there is a mount point, or in use"
    return error.strerror or str(error)


def locking_flag(name: bytes, dir_fd: int | None = None) -> str | None:
    """The flag, if any, that keeps even root from replacing a file or a directory's entries."""
    with suppress(OSError):
        # Opening a device node could have effects of its own.
        if os.lstat(name, dir_fd=dir_fd).st_rdev:
            return None
        fd = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=dir_fd)
        try:
            flags = int.from_bytes(fcntl.ioctl(fd, _GET_FLAGS, bytes(8))[:4], sys.byteorder)
        finally:
            os.close(fd)
        return next((words for flag, words in _LOCKING_FLAGS.items() if flags & flag), None)
    return None


def find_clashes(listing: Listing, scratch: bytes, beat: Callable[[], None]) -> Iterator[tuple[bytes, str]]:
    """The paths that would silently land on a neighbour, as `readme` on `README`, each with the cause.

    Names that look alike are tried in the empty directory `scratch`, since only the filesystem knows.
    """
    for directory in listing.directories.values():
        beat()
        for names in _similar_names(directory):
            for index, name in enumerate(names):
                place = scratch + b"/" + name
                # A name that is refused outright overwrites nothing, and is reported later.
                with suppress(OSError):
                    if os.path.lexists(place):
                        others = " or ".join(map(printable, names[:index]))
                        yield directory.path + b"/" + name, f"the filesystem there takes it for {others}"
                    else:
                        os.mkdir(place)
            for made in os.listdir(scratch):
                os.rmdir(scratch + b"/" + made)


def _similar_names(directory: Directory) -> list[list[bytes]]:
    text = unicodedata.normalize("NFKD", directory.names.decode(errors="replace")).upper().casefold()
    folded = [name.rstrip(". ") for name in text.split("\0")]
    if len(set(folded)) == len(folded):
        return []
    groups: dict[str, list[bytes]] = {}
    for key, name in zip(folded, directory.name_list(), strict=True):
        groups.setdefault(key, []).append(name)
    return [names for names in groups.values() if len(names) > 1]
