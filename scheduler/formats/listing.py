"""A file tree's metadata, packed by directory.

A million entries fit in about 145 MB, and an unchanged directory compares as two byte strings.
Paths are bytes: b"" for the root, b"/home/ann" below it.
"""

import os
import stat
import struct
from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct

from scheduler.formats.attributes import DIGEST_BYTES, NO_ATTRIBUTES

STAT = struct.Struct("<IIIIQqqQ")
HASH_BYTES = 16
NO_HASH = bytes(HASH_BYTES)
COPY_ID = struct.Struct("<Q")
_MODE_AND_SIZE = struct.Struct("<I12xQ24x")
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

    @property
    def is_time_clamped(self) -> bool:
        """A row holds no time beyond the year 2262."""
        return abs(self.mtime_ns) == _TIME_LIMIT_NS


def stat_of(found: os.stat_result) -> Stat:
    mode, links, size = found.st_mode, found.st_nlink, found.st_size
    if stat.S_ISDIR(mode):
        links = size = 0
    elif stat.S_ISBLK(mode) or stat.S_ISCHR(mode):
        size = found.st_rdev
    mtime, ctime = found.st_mtime_ns, found.st_ctime_ns
    if abs(mtime) > _TIME_LIMIT_NS or abs(ctime) > _TIME_LIMIT_NS:
        mtime, ctime = (max(-_TIME_LIMIT_NS, min(time_ns, _TIME_LIMIT_NS)) for time_ns in (mtime, ctime))
    return Stat(mode, found.st_uid, found.st_gid, links, size, mtime, ctime, found.st_ino)


class Directory(Struct, array_like=True, gc=False):
    """The entries of one directory, sorted by name, in parallel columns."""

    path: bytes
    names: bytes  # Joined by NUL.
    stats: bytearray
    hashes: bytearray  # Zero for all but regular files.
    copy_ids: bytearray  # Entries with the same id are one file on the device. Zero for directories.
    targets: dict[bytes, bytes] | None = None  # Of symlinks, by name.
    attributes: bytearray | None = None  # None if no entry has any.
    holes: dict[bytes, int] | None = None  # The bytes of a sparse file that take no space, by name.

    @classmethod
    def of(
        cls,
        path: bytes,
        names: list[bytes],
        stats: bytearray,
        targets: dict[bytes, bytes] | None = None,
        holes: dict[bytes, int] | None = None,
    ) -> "Directory":
        hashes, copy_ids = bytearray(HASH_BYTES * len(names)), bytearray(COPY_ID.size * len(names))
        return cls(path, b"\0".join(names), stats, hashes, copy_ids, targets, holes=holes)

    @property
    def count(self) -> int:
        return len(self.stats) // STAT.size

    def name_list(self) -> list[bytes]:
        return _split_names(self.names)

    def index_of(self, name: bytes) -> int | None:
        names = self.name_list()
        index = bisect_left(names, name)
        return index if index < len(names) and names[index] == name else None

    def kind_at(self, index: int) -> int:
        return (self.stats[index * STAT.size + 1] & 0xF0) << 8

    def entries(self) -> Iterator["Entry"]:
        return (Entry(self, index, name) for index, name in enumerate(self.name_list()))

    def entry(self, index: int) -> "Entry":
        return Entry(self, index, self.name_list()[index])

    def put(self, names: Collection[bytes], row: Stat) -> None:
        """Give these names one row. Those that it lacks are added, which voids earlier Entry views."""
        old_indices = {name: index for index, name in enumerate(self.name_list())}
        merged = sorted({*old_indices, *names})
        indices = list(map(old_indices.get, merged))
        for column, width in self._columns():
            cells = (bytes(width) if at is None else column[at * width : (at + 1) * width] for at in indices)
            column[:] = b"".join(cells)
        self.names = b"\0".join(merged)
        for index, name in enumerate(merged):
            if name in names:
                Entry(self, index, name).stat = row

    def without(self, indices: Iterable[int]) -> "Directory":
        """A copy that lacks these entries."""
        names, targets, holes = list(self.name_list()), dict(self.targets or {}), dict(self.holes or {})
        copy = Directory(self.path, b"", self.stats[:], self.hashes[:], self.copy_ids[:])
        copy.attributes = self.attributes and self.attributes[:]
        columns = copy._columns()
        for index in sorted(indices, reverse=True):
            name = names.pop(index)
            targets.pop(name, None)
            holes.pop(name, None)
            for column, width in columns:
                del column[index * width : (index + 1) * width]
        copy.names, copy.attributes = b"\0".join(names), copy.attributes or None
        copy.targets, copy.holes = targets or None, holes or None
        return copy

    def _columns(self) -> list[tuple[bytearray, int]]:
        """Each with its bytes for an entry."""
        columns = [(self.stats, STAT.size), (self.hashes, HASH_BYTES), (self.copy_ids, COPY_ID.size)]
        return [*columns, (self.attributes, DIGEST_BYTES)] if self.attributes else columns


@lru_cache(maxsize=32)
def _split_names(names: bytes) -> list[bytes]:
    return names.split(b"\0") if names else []


class Entry:
    """A view of one row of a directory. Assignments write through."""

    __slots__ = ("directory", "index", "name")

    def __init__(self, directory: Directory, index: int, name: bytes) -> None:
        self.directory = directory
        self.index = index
        self.name = name

    @property
    def path(self) -> bytes:
        return self.directory.path + b"/" + self.name

    @property
    def target(self) -> bytes | None:
        return self.directory.targets.get(self.name) if self.directory.targets else None

    @property
    def kind(self) -> int:
        """The file type, without the cost of unpacking the whole row."""
        return (self.directory.stats[self.index * STAT.size + 1] & 0xF0) << 8

    @property
    def stat(self) -> Stat:
        return Stat._make(STAT.unpack_from(self.directory.stats, self.index * STAT.size))

    @stat.setter
    def stat(self, value: Stat) -> None:
        STAT.pack_into(self.directory.stats, self.index * STAT.size, *value)

    @property
    def stored_bytes(self) -> int:
        """The data that a copy of it holds, which leaves out the holes of a sparse file."""
        holes = self.directory.holes.get(self.name, 0) if self.directory.holes else 0
        return max(0, self.stat.size - holes) if self.kind == stat.S_IFREG else 0

    @property
    def hash(self) -> bytes:
        return bytes(self.directory.hashes[self.index * HASH_BYTES : (self.index + 1) * HASH_BYTES])

    @hash.setter
    def hash(self, value: bytes) -> None:
        self.directory.hashes[self.index * HASH_BYTES : (self.index + 1) * HASH_BYTES] = value

    @property
    def copy_id(self) -> int:
        """Zero while no file on the device is known to stand for this entry."""
        found: int = COPY_ID.unpack_from(self.directory.copy_ids, self.index * COPY_ID.size)[0]
        return found

    @copy_id.setter
    def copy_id(self, value: int) -> None:
        COPY_ID.pack_into(self.directory.copy_ids, self.index * COPY_ID.size, value)

    @property
    def attributes(self) -> bytes:
        column, start = self.directory.attributes, self.index * DIGEST_BYTES
        return bytes(column[start : start + DIGEST_BYTES]) if column else NO_ATTRIBUTES

    @attributes.setter
    def attributes(self, value: bytes) -> None:
        directory, start = self.directory, self.index * DIGEST_BYTES
        if directory.attributes is None:
            if value == NO_ATTRIBUTES:
                return
            directory.attributes = bytearray(DIGEST_BYTES * directory.count)
        directory.attributes[start : start + DIGEST_BYTES] = value


class Listing:
    """Every directory of a tree by path, parents before their children."""

    def __init__(self, directories: Iterable[Directory] = ()) -> None:
        self.directories = {directory.path: directory for directory in directories}

    def __len__(self) -> int:
        return sum([len(directory.stats) for directory in self.directories.values()]) // STAT.size

    def find(self, path: bytes) -> Entry | None:
        parent, _, name = path.rpartition(b"/")
        directory = self.directories.get(parent)
        index = None if directory is None else directory.index_of(name)
        return None if directory is None or index is None else Entry(directory, index, name)

    def find_all(self, paths: Iterable[bytes]) -> list[Entry]:
        """The entries of those paths that are listed."""
        return [entry for entry in map(self.find, paths) if entry]

    def entries(self) -> Iterator[Entry]:
        for directory in self.directories.values():
            yield from directory.entries()

    def remove(self, paths: Collection[bytes]) -> None:
        """Take entries out, with all that lies below them. Earlier Entry views become invalid."""
        indices: dict[bytes, set[int]] = {}
        for entry in self.find_all(paths):
            indices.setdefault(entry.directory.path, set()).add(entry.index)
        for parent, doomed in indices.items():
            self.directories[parent] = self.directories[parent].without(doomed)
        waiting = list(paths)
        while waiting:
            if (below := self.directories.pop(waiting.pop(), None)) is not None:
                waiting += (entry.path for entry in below.entries() if entry.kind == stat.S_IFDIR)

    def forget_stored_files(self) -> None:
        """Make it as a scan leaves it, with no file on a device standing for any entry."""
        for directory in self.directories.values():
            directory.hashes = bytearray(len(directory.hashes))
            directory.copy_ids = bytearray(len(directory.copy_ids))

    def count_kinds(self, kinds: Collection[int]) -> int:
        """How many entries have one of these file types."""
        other_bytes = bytes(byte for byte in range(256) if (byte & 0xF0) << 8 not in kinds)
        columns = (directory.stats[1 :: STAT.size] for directory in self.directories.values() if kinds)
        return sum(len(column.translate(None, other_bytes)) for column in columns)

    def file_totals(self) -> tuple[int, int]:
        """How many regular files there are, and their bytes."""
        count = total = 0
        for directory in self.directories.values():
            sizes = [size for mode, size in _MODE_AND_SIZE.iter_unpack(directory.stats) if stat.S_ISREG(mode)]
            count += len(sizes)
            total += sum(sizes)
        return count, total


def is_within(path: bytes, top: bytes) -> bool:
    return path == top or path.startswith(top + b"/")


def parent_of(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def parents_of(path: bytes) -> Iterator[bytes]:
    """The nearest first, without the root."""
    while path := path.rpartition(b"/")[0]:
        yield path


def stored_path(path: str) -> bytes:
    """An absolute path as listings write it."""
    return os.fsencode(path).rstrip(b"/")
