"""A set of a listing's entries that takes one byte for each, so that it may hold millions."""

import operator
import stat
from collections.abc import Iterable, Iterator
from itertools import compress, count

from scheduler.formats.listing import STAT, Directory, Entry


class EntrySet:
    """It may be changed while it is iterated over. It is void once entries have left their listing."""

    def __init__(self, whole_directories: Iterable[Directory] = ()) -> None:
        self._members = {
            directory.path: (directory, bytearray(b"\1") * directory.count) for directory in whole_directories
        }

    def add(self, entry: Entry) -> None:
        directory = entry.directory
        if directory.path not in self._members:
            self._members.setdefault(directory.path, (directory, bytearray(directory.count)))
        self._members[directory.path][1][entry.index] = 1

    def discard(self, entry: Entry) -> None:
        if member := self._members.get(entry.directory.path):
            member[1][entry.index] = 0

    def discard_directory(self, directory: Directory) -> None:
        self._members.pop(directory.path, None)

    def update(self, other: "EntrySet") -> None:
        for directory, flags in other.directories():
            self.add_flagged(directory, flags)

    def add_flagged(self, directory: Directory, flags: bytearray) -> None:
        """Add those entries of a directory whose flag is 1."""
        if member := self._members.get(directory.path):
            member[1][:] = map(operator.or_, flags, member[1])
        elif 1 in flags:
            self._members[directory.path] = directory, flags[:]

    def clear(self) -> None:
        self._members.clear()

    def directory(self, path: bytes) -> Directory:
        """One that has, or has had, members."""
        return self._members[path][0]

    def directories(self) -> list[tuple[Directory, bytearray]]:
        """For hot loops: each directory with members, and a flag for each entry, which may be set to 0."""
        return [(directory, flags) for directory, flags in list(self._members.values()) if 1 in flags]

    def stored_sizes(self) -> Iterator[tuple[bytes, int]]:
        """The path and `stored_bytes` of all but directories, with one name for each hard-linked file."""
        linked: set[tuple[int, ...]] = set()
        for directory, flags in self.directories():
            names, parent, holes = directory.name_list(), directory.path + b"/", directory.holes or {}
            for index in compress(count(), flags):
                mode, _, _, links, size, *_ = row = STAT.unpack_from(directory.stats, index * STAT.size)
                if stat.S_ISDIR(mode) or (links > 1 and row in linked):
                    continue
                if links > 1:
                    linked.add(row)
                name = names[index]
                yield parent + name, max(0, size - holes.get(name, 0)) if stat.S_ISREG(mode) else 0

    def __contains__(self, entry: Entry) -> bool:
        member = self._members.get(entry.directory.path)
        return member is not None and member[1][entry.index] == 1

    def __iter__(self) -> Iterator[Entry]:
        for directory, flags in self.directories():
            names = directory.name_list()
            for index in compress(count(), flags):
                yield Entry(directory, index, names[index])

    def __len__(self) -> int:
        return sum(flags.count(1) for _, flags in self._members.values())
