"""A file tree's metadata, packed by directory.

A million entries fit in about 130 MB, and an unchanged directory compares as two byte strings.
Paths are bytes: b"" for the root, b"/home/ann" below it.
"""

import os
import stat
import struct
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from typing import NamedTuple

from msgspec import Struct

STAT = struct.Struct("<IIIIQqqQ")
HASH_BYTES = 16
FRESH = 1  # The mark of an entry that the device's other tree lacks, or holds with other metadata.
_TIME_LIMIT_NS = (1 << 63) - 1


class Stat(NamedTuple):
    mode: int
    uid: int
    gid: int
    links: int  # 0 for a directory.
    size: int  # 0 for a directory; the device number for a device node.
    mtime_ns: int
    ctime_ns: int  # 0: it was not stored as it should be, and never counts as unchanged.
    inode: int

    @property
    def kind(self) -> int:
        return self.mode & 0o170000

    @property
    def is_directory(self) -> bool:
        return self.mode & 0o170000 == stat.S_IFDIR

    @property
    def is_file(self) -> bool:
        return self.mode & 0o170000 == stat.S_IFREG


def stat_of(found: os.stat_result) -> Stat:
    mode, links, size = found.st_mode, found.st_nlink, found.st_size
    if stat.S_ISDIR(mode):
        links = size = 0
    elif stat.S_ISBLK(mode) or stat.S_ISCHR(mode):
        size = found.st_rdev
    mtime, ctime = (
        max(-_TIME_LIMIT_NS, min(t, _TIME_LIMIT_NS)) for t in (found.st_mtime_ns, found.st_ctime_ns)
    )
    return Stat(mode, found.st_uid, found.st_gid, links, size, mtime, ctime, found.st_ino)


class Directory(Struct, array_like=True, gc=False):
    """The entries of one directory, sorted by name, in parallel columns."""

    path: bytes
    names: bytes  # Joined by NUL.
    stats: bytearray
    hashes: bytearray  # Zero for all but regular files.
    marks: bytearray
    targets: dict[bytes, bytes] | None = None  # Of symlinks, by name.

    @classmethod
    def of(
        cls, path: bytes, names: list[bytes], stats: bytearray, targets: dict[bytes, bytes] | None = None
    ) -> "Directory":
        count = len(names)
        return cls(path, b"\0".join(names), stats, bytearray(HASH_BYTES * count), bytearray(count), targets)

    def name_list(self) -> list[bytes]:
        return _split_names(self.names)

    def index_of(self, name: bytes) -> int | None:
        names = self.name_list()
        index = bisect_left(names, name)
        return index if index < len(names) and names[index] == name else None

    def entries(self) -> Iterator["Entry"]:
        return (Entry(self, index, name) for index, name in enumerate(self.name_list()))

    def kind_at(self, index: int) -> int:
        return (self.stats[index * STAT.size + 1] & 0xF0) << 8

    def entry(self, index: int) -> "Entry":
        return Entry(self, index, self.name_list()[index])

    def keep_only(self, entries: list["Entry"]) -> None:
        targets = {entry.name: target for entry in entries if (target := entry.target) is not None}
        self.stats = bytearray().join(STAT.pack(*entry.stat) for entry in entries)
        self.hashes = bytearray().join(entry.hash for entry in entries)
        self.marks = bytearray(entry.mark for entry in entries)
        self.names = b"\0".join(entry.name for entry in entries)
        self.targets = targets or None


@lru_cache(maxsize=32)
def _split_names(names: bytes) -> list[bytes]:
    return names.split(b"\0") if names else []


@cache
def _marks_without(bits: int) -> bytes:
    return bytes(mark for mark in range(256) if not mark & bits)


class Entry:
    """A view of one row of a directory. Assignments write through."""

    __slots__ = ("directory", "index", "name")

    def __init__(self, directory: Directory, index: int, name: bytes) -> None:
        self.directory, self.index, self.name = directory, index, name

    @property
    def path(self) -> bytes:
        return self.directory.path + b"/" + self.name

    @property
    def target(self) -> bytes | None:
        return self.directory.targets.get(self.name) if self.directory.targets else None

    @property
    def stat(self) -> Stat:
        return Stat._make(STAT.unpack_from(self.directory.stats, self.index * STAT.size))

    @stat.setter
    def stat(self, value: Stat) -> None:
        STAT.pack_into(self.directory.stats, self.index * STAT.size, *value)

    @property
    def hash(self) -> bytes:
        return bytes(self.directory.hashes[self.index * HASH_BYTES : (self.index + 1) * HASH_BYTES])

    @hash.setter
    def hash(self, value: bytes) -> None:
        self.directory.hashes[self.index * HASH_BYTES : (self.index + 1) * HASH_BYTES] = value

    @property
    def mark(self) -> int:
        return self.directory.marks[self.index]

    @mark.setter
    def mark(self, value: int) -> None:
        self.directory.marks[self.index] = value


class Listing:
    """Every directory of a tree by path, parents before their children."""

    def __init__(self, directories: Iterable[Directory] = ()) -> None:
        self.directories = {directory.path: directory for directory in directories}

    def __len__(self) -> int:
        return sum(len(directory.marks) for directory in self.directories.values())

    def find(self, path: bytes) -> Entry | None:
        parent, _, name = path.rpartition(b"/")
        directory = self.directories.get(parent)
        index = None if directory is None else directory.index_of(name)
        return None if directory is None or index is None else Entry(directory, index, name)

    def entries(self) -> Iterator[Entry]:
        for directory in self.directories.values():
            yield from directory.entries()

    def marked_directories(self, bits: int) -> Iterator[Directory]:
        """Those with an entry that has any of these bits."""
        others = _marks_without(bits)
        return (it for it in self.directories.values() if it.marks.translate(None, others))

    def marked(self, bits: int) -> Iterator[Entry]:
        for directory in self.marked_directories(bits):
            names = directory.name_list()
            for index, mark in enumerate(directory.marks):
                if mark & bits:
                    yield Entry(directory, index, names[index])

    def marked_stats(self, bits: int) -> Iterator[tuple[int, ...]]:
        """Plain tuples in the order of Stat, which are several times faster to make."""
        for directory in self.marked_directories(bits):
            for mark, row in zip(directory.marks, STAT.iter_unpack(directory.stats), strict=True):
                if mark & bits:
                    yield row

    def set_marks(self, mark: int) -> None:
        for directory in self.directories.values():
            directory.marks = bytearray([mark]) * len(directory.marks)

    def drop_marked(self, bits: int) -> None:
        """Take entries out, with all that lies below them. Earlier Entry views become invalid."""
        touched = {entry.directory.path: entry.directory for entry in self.marked(bits)}
        doomed = [entry.path for entry in self.marked(bits)]
        for directory in touched.values():
            directory.keep_only([entry for entry in directory.entries() if not entry.mark & bits])
        while doomed:
            if (below := self.directories.pop(doomed.pop(), None)) is not None:
                doomed += (entry.path for entry in below.entries() if entry.stat.is_directory)

    def file_totals(self) -> tuple[int, int]:
        """How many regular files there are, and their bytes."""
        count = total = 0
        for directory in self.directories.values():
            sizes = [row[4] for row in STAT.iter_unpack(directory.stats) if stat.S_ISREG(row[0])]
            count, total = count + len(sizes), total + sum(sizes)
        return count, total


def is_within(path: bytes, top: bytes) -> bool:
    return path == top or path.startswith(top + b"/")


def parents_of(path: bytes) -> Iterator[bytes]:
    """The nearest first, without the root."""
    while path := path.rpartition(b"/")[0]:
        yield path


def stored_path(path: str) -> bytes:
    """An absolute path as listings write it."""
    return os.fsencode(path).rstrip(b"/")
