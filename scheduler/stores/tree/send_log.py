"""Remembers which files a run has set out to copy into which tree, for the run after an interruption.

It proves only that what lies at those paths was put there by this state directory, so that no backup holds
it. Whether it arrived whole is checked when it is used. The file has the tree's name, and then a
fingerprint of each file, and of the token of each run that has had the tree in its charge.
"""

import hashlib
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_digest

from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Directory
from scheduler.stores.tree.directory import DeviceDirectory

_RECORD_BYTES = 8
# A row, as all that a stored copy has too; and its inode number, which tells the names of one file.
_ROW = struct.Struct("32s8x8s")
_LINKS = slice(12, 16)
_ONE_LINK = struct.pack("<I", 1)


class Unfinished(NamedTuple):
    """A tree that an interrupted run has left."""

    tree: str
    fingerprints: NDArray[np.uint64]  # They are sorted.

    def logged_among(self, entries: EntrySet) -> EntrySet:
        """Those that were to be copied into it, and look as they did then."""
        logged = EntrySet()
        for directory, flags in entries.directories():
            answers = iter(self.includes(_fingerprints(directory, flags)))
            logged.add_flagged(directory, bytearray(flag and next(answers) for flag in flags))
        return logged

    def includes(self, fingerprints: bytes) -> list[bool]:
        wanted = np.frombuffer(fingerprints, "<u8")
        places = np.minimum(np.searchsorted(self.fingerprints, wanted), len(self.fingerprints) - 1)
        return list(map(bool, self.fingerprints[places] == wanted))


class SendLog:
    """A log that cannot be written costs no backup, only the chance to resume it."""

    def __init__(self, directory: DeviceDirectory) -> None:
        name = hashlib.sha256(os.fsencode(directory.transport.device.name)).hexdigest()[:16]
        self._path = os.path.join(directory.cache_directory, "unfinished", name)
        self._directory = directory
        self._tree: str | None = None

    def take_charge(self) -> Unfinished | None:
        """The tree that the log speaks of, unless another writer has been at the device since."""
        writer, content = self._directory.marker.writer, b""
        with suppress(OSError), open(self._path, "rb") as file:
            content = file.read()
        if writer is None or len(content) < 2 * _RECORD_BYTES:
            return None
        records = np.frombuffer(content, "<u8", len(content) // _RECORD_BYTES)
        unfinished = Unfinished(os.fsdecode(content[:_RECORD_BYTES].rstrip()), np.sort(records[1:]))
        if unfinished.includes(_token_fingerprint(writer.token)) != [True]:
            return None
        torn_bytes = len(content) % _RECORD_BYTES
        self._write("ab", [bytes(-torn_bytes % _RECORD_BYTES), _token_fingerprint(self._directory.token)])
        return unfinished

    def add(self, tree: str, entries: EntrySet) -> None:
        """No backup's file may lie at their paths. What was logged for another tree is forgotten."""
        if tree != self._tree:
            self._tree = tree
            self._write("wb", [tree.encode().ljust(_RECORD_BYTES), _token_fingerprint(self._directory.token)])
        self._write("ab", (_fingerprints(directory, flags) for directory, flags in entries.directories()))

    def delete(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)

    def _write(self, mode: str, records: Iterable[bytes]) -> None:
        try:
            os.makedirs(os.path.dirname(self._path), mode=0o700, exist_ok=True)
            with open(self._path, mode) as file:
                file.writelines(records)
        except OSError:
            self.delete()


def _token_fingerprint(token: str) -> bytes:
    return xxh3_64_digest(os.fsencode(token))


def _fingerprints(directory: Directory, flags: bytearray) -> bytes:
    parent = directory.path + b"/"
    rows: Iterator[tuple[bytes, tuple[bytes, bytes]]] = zip(
        directory.name_list(), _ROW.iter_unpack(directory.stats), strict=True
    )
    return b"".join(
        [
            xxh3_64_digest(parent + name + row + (b"" if row[_LINKS] == _ONE_LINK else inode))
            for name, (row, inode) in compress(rows, flags)
        ]
    )
