"""Sorts out what an interrupted restore has left in its private directory."""

import os
import stat
from collections.abc import Callable
from contextlib import closing, suppress

from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Directory, Entry, Listing, Stat
from scheduler.stores.parts import (
    SMALLEST_RESUMED_BYTES,
    parts_directory,
    stem_of_temporary,
    temporary_stem,
)
from scheduler.system.files import OPEN_DIRECTORY, Cursor, hash_file, make_writable, remove_entry


class Leftovers:
    def __init__(self, listing: Listing, directory: bytes, algorithm: str, beat: Callable[[], None]) -> None:
        self._listing = listing
        self._directory = directory
        self._algorithm = algorithm
        self._beat = beat
        self._sound = EntrySet()
        self._rows_by_inode: dict[int, Stat] = {}

    def sort_out(self) -> EntrySet:
        """Leave only directories, and files with the manifest's hash. Return those that have one name.

        The parts of large files are set aside for the store to go on from.
        """
        waiting = [b""]
        with closing(Cursor(os.open(self._directory, OPEN_DIRECTORY))) as cursor:
            while waiting:
                directory = self._listing.directories[waiting.pop()]
                make_writable(fd := cursor.open(directory.path))
                waiting += self._sort_out_directory(directory, fd)
        return self._sound

    def _sort_out_directory(self, directory: Directory, fd: int) -> list[bytes]:
        """Return the subdirectories that stay."""
        entries, subdirectories = {entry.name: entry for entry in directory.entries()}, []
        large = {
            temporary_stem(entry.path): entry
            for entry in entries.values()
            if entry.stored_bytes >= SMALLEST_RESUMED_BYTES
        }
        for name in map(os.fsencode, os.listdir(fd)):
            self._beat()
            found, entry = os.lstat(name, dir_fd=fd), entries.get(name)
            if entry and stat.S_ISDIR(found.st_mode) and entry.kind == stat.S_IFDIR:
                with suppress(OSError):  # Its own mode may shut us out.
                    os.chmod(name, stat.S_IMODE(found.st_mode) | 0o700, dir_fd=fd)
                subdirectories.append(entry.path)
            elif not (entry and self._is_sound(entry, found, fd)):
                if not entry and (whole := large.get(stem_of_temporary(directory.path + b"/" + name))):
                    self._set_aside(name, found, fd, whole)
                remove_entry(name, fd)
        return subdirectories

    def _is_sound(self, entry: Entry, found: os.stat_result, fd: int) -> bool:
        row = entry.stat
        if not (row.is_file and stat.S_ISREG(found.st_mode) and found.st_size == row.size):
            return False
        # The names may have been tied for another backup, in which they were one file.
        if found.st_nlink > 1 and (
            row.links == 1 or self._rows_by_inode.setdefault(found.st_ino, row) != row
        ):
            return False
        if hash_file(entry.name, self._algorithm, self._beat, fd) != entry.hash:
            return False
        if row.links == 1:  # The fetch may tie the others anew, so they are read again after it.
            self._sound.add(entry)
        return True

    def _set_aside(self, name: bytes, found: os.stat_result, fd: int, whole: Entry) -> None:
        if stat.S_ISREG(found.st_mode) and found.st_nlink == 1:
            place = parts_directory(self._directory) + b"/" + whole.name
            with suppress(OSError):
                if not os.path.exists(place) or os.path.getsize(place) < found.st_size:
                    os.rename(name, place, src_dir_fd=fd)
