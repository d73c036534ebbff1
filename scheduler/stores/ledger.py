"""An index of every file that a device stores, and of the backups that hold it.

With it, neither the room that a drop frees nor the search for a file to share takes a reading of every
manifest. It is only a cache: whatever it lacks is added from the manifests.
"""

import hashlib
import json
import os
import stat
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from scheduler.formats.listing import COPY_ID, STAT, Directory, Listing
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Backup, Marker
from scheduler.stores.space import FreeSpace, Room, Share, Space
from scheduler.system.watchdog import StallWatchdog

BLOCK_BYTES = 4096
MANIFEST_BYTES_PER_ENTRY = 48  # Somewhat more than real trees need.

_VERSION = 1
_DIRECTORIES_AT_ONCE = 1000
_FILES_AT_ONCE = 1 << 16
_BYTES_PER_NAME = 12  # What a directory takes for an entry, beside its name.
_ROW = np.dtype(
    {
        "names": ["mode", "size", "mtime"],
        "formats": ["<u4", "<u8", "<u8"],
        "offsets": [0, 16, 24],
        "itemsize": STAT.size,
    }
)
# `likeness` is a mix of the size and the time. `holders` is an index into the sets of backups.
_FILE = np.dtype([("copy_id", "<u8"), ("bytes", "<u8"), ("likeness", "<u8"), ("holders", "<u4")])
_MIX = 0x9E3779B97F4A7C15


def likeness(size: int, mtime_ns: int) -> int:
    return (size * _MIX + mtime_ns) % (1 << 64)


def in_blocks(size: int) -> int:
    return -(-size // BLOCK_BYTES) * BLOCK_BYTES


def directory_bytes(directory: Directory) -> int:
    return in_blocks(len(directory.names) + _BYTES_PER_NAME * directory.count + 1)


class Ledger:
    """Backups are named by the digests of their manifests."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._files: NDArray[np.void] = np.empty(0, _FILE)  # Sorted by copy id.
        self._holders: list[frozenset[str]] = []
        self._overheads: dict[str, Room] = {}  # Each backup's directories and manifest.

    @classmethod
    def of(
        cls,
        cache_directory: str,
        device_name: str,
        backups: Sequence[Backup],
        manifest_of: Callable[[Backup], Manifest | None],
        watchdog: StallWatchdog,
        has_directories: bool = True,
    ) -> "Ledger":
        """Backups whose manifests are lost are left out. With `has_directories`, each has its own set."""
        name = hashlib.sha256(os.fsencode(device_name)).hexdigest()[:16]
        ledger = cls(os.path.join(cache_directory, "ledgers", f"{name}.npz"))
        ledger._load()
        before = set(ledger._overheads)
        ledger._keep_only({backup.manifest_sha256 for backup in backups})
        for backup in backups:
            if backup.manifest_sha256 not in ledger._overheads and (manifest := manifest_of(backup)):
                ledger._add(backup.manifest_sha256, manifest, has_directories)
                watchdog.beat()
        if before != set(ledger._overheads):
            with suppress(OSError):  # A reader may lack the right to write, and can do without.
                ledger._save()
        return ledger

    def space(self, marker: Marker, free: FreeSpace | None) -> Space:
        ids = {backup.manifest_sha256: backup.id for backup in marker.backups}
        count = len(self._holders)
        data, taken, files = np.zeros((3, count))
        for part in self._parts():
            holders, sizes = part["holders"], part["bytes"]
            data += np.bincount(holders, sizes, count)
            taken += np.bincount(holders, np.ceil(sizes / BLOCK_BYTES) * BLOCK_BYTES, count)
            files += np.bincount(holders, minlength=count)
        shares = [
            Share(frozenset(map(ids.__getitem__, digests)), int(data[i]), Room(int(taken[i]), int(files[i])))
            for i, digests in enumerate(self._holders)
        ]
        shares += (Share(frozenset([ids[digest]]), 0, room) for digest, room in self._overheads.items())
        return Space(tuple(shares), free, BLOCK_BYTES * marker.spare.directories if marker.spare else 0)

    def lookalikes(
        self,
        likenesses: Iterable[int],
        listing: Listing,
        excluded: Collection[int],
        backups: Sequence[Backup],
    ) -> tuple[set[int], dict[Backup, set[int]]]:
        """Find the stored files of these sizes and times that the listing does not use yet.

        Return the likenesses that were found, and each file's copy id under the first of `backups` with it.
        """
        wanted = np.sort(np.fromiter(likenesses, "<u8"))
        alike = (part[_look_up(wanted, part["likeness"])[1]] for part in self._parts())
        files = np.concatenate([np.empty(0, _FILE), *alike])
        if len(files):
            ids, is_free = files["copy_id"].copy(), np.ones(len(files), bool)
            used = (
                b"".join([directory.copy_ids for directory in batch])
                for batch in _in_batches(listing.directories.values())
            )
            for taken in chain(used, [b"".join(map(COPY_ID.pack, excluded))]):
                places, is_known = _look_up(ids, np.frombuffer(taken, "<u8"))
                is_free[places[is_known]] = False
            files = files[is_free]
        found: dict[Backup, set[int]] = {}
        for index in set(files["holders"].tolist()):
            if holder := next((one for one in backups if one.manifest_sha256 in self._holders[index]), None):
                found.setdefault(holder, set()).update(files["copy_id"][files["holders"] == index].tolist())
        return set(files["likeness"].tolist()), found

    def lacking(self, copy_ids: Iterable[int]) -> list[int]:
        """Those that no backup holds."""
        asked = np.fromiter(copy_ids, "<u8")
        return list(asked[~_look_up(self._files["copy_id"], asked)[1]].tolist())

    def _parts(self) -> Iterator[NDArray[np.void]]:
        """Views of the files. Working on all at once would take several times their memory."""
        starts = range(0, len(self._files), _FILES_AT_ONCE)
        return (self._files[start : start + _FILES_AT_ONCE] for start in starts)

    def _add(self, digest: str, manifest: Manifest, has_directories: bool) -> None:
        parts, overhead_inodes = [np.empty(0, _FILE)], 2
        overhead_bytes = in_blocks(os.path.getsize(manifest.path))
        known_ids = self._files["copy_id"].copy()  # Each search would otherwise copy this column.
        for batch in _in_batches(manifest.directories()):
            overhead_bytes += sum(map(directory_bytes, batch)) if has_directories else 0
            overhead_inodes += len(batch)
            files = _files_of(batch)
            places, is_known = _look_up(known_ids, files["copy_id"])
            # The top bit marks a file that the new backup holds, until the sets are numbered again below.
            self._files["holders"][places[is_known]] |= 1 << 31
            parts.append(files[~is_known])
        holders = self._files["holders"]
        holders[holders >= 1 << 31] -= (1 << 31) - len(self._holders)
        self._holders += [*(digests | {digest} for digests in self._holders), frozenset([digest])]
        new = np.concatenate(parts)
        del parts
        new = new[np.unique(new["copy_id"], return_index=True)[1]]
        new["holders"] = len(self._holders) - 1
        places = np.searchsorted(known_ids, new["copy_id"])
        del known_ids
        self._files = np.insert(self._files, places, new) if len(self._files) else new
        self._overheads[digest] = Room(overhead_bytes, overhead_inodes)
        self._renumber()

    def _keep_only(self, digests: set[str]) -> None:
        if not digests.issuperset(self._overheads):
            self._overheads = {digest: room for digest, room in self._overheads.items() if digest in digests}
            self._holders = [holders & digests for holders in self._holders]
            is_held = np.array(list(map(bool, self._holders)), bool)
            end = 0
            for part in self._parts():
                held = part[is_held[part["holders"]]]
                self._files[end : end + len(held)] = held
                end += len(held)
            self._files = self._files[:end]
            self._renumber()

    def _renumber(self) -> None:
        """Merge the sets of backups that have become equal, and forget those that hold nothing."""
        counts = np.bincount(self._files["holders"], minlength=len(self._holders))
        numbers: dict[frozenset[str], int] = {}
        renumbered = [
            numbers.setdefault(holders, len(numbers)) if count else 0
            for holders, count in zip(self._holders, counts, strict=True)
        ]
        self._files["holders"] = np.array(renumbered, "<u4")[self._files["holders"]]
        self._holders = list(numbers)

    def _load(self) -> None:
        with (
            suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
            np.load(self._path) as saved,
        ):
            record = json.loads(saved["record"].tobytes())
            if record["version"] == _VERSION:
                files, digests = saved["files"], list(record["overheads"])
                self._holders = [frozenset(digests[i] for i in members) for members in record["holders"]]
                self._overheads = {digest: Room(*room) for digest, room in record["overheads"].items()}
                self._files = files

    def _save(self) -> None:
        places = {digest: index for index, digest in enumerate(self._overheads)}
        holders = [[places[digest] for digest in digests] for digests in self._holders]
        record = json.dumps({"version": _VERSION, "overheads": self._overheads, "holders": holders})
        os.makedirs(os.path.dirname(self._path), mode=0o700, exist_ok=True)
        # A file that a crash, or a reader who saves at the same time, has torn fails its checksums.
        with open(self._path, "wb") as file:
            np.savez(file, files=self._files, record=np.frombuffer(record.encode(), np.uint8))


def _files_of(directories: list[Directory]) -> NDArray[np.void]:
    rows = np.frombuffer(b"".join(directory.stats for directory in directories), _ROW)
    files = np.zeros(len(rows), _FILE)
    files["copy_id"] = np.frombuffer(b"".join(directory.copy_ids for directory in directories), "<u8")
    is_regular = rows["mode"] & 0o170000 == stat.S_IFREG
    files["bytes"] = rows["size"] * is_regular
    files["likeness"] = (rows["size"] * np.uint64(_MIX) + rows["mtime"]) * is_regular
    start = 0
    for directory in directories:
        for name in directory.holes or ():
            if (index := directory.index_of(name)) is not None:
                files["bytes"][start + index] = directory.entry(index).stored_bytes
        start += directory.count
    held: NDArray[np.void] = files[files["copy_id"] != 0]
    return held


def _look_up(
    ordered: NDArray[np.uint64], values: NDArray[np.uint64]
) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where each value stands among the ordered ones, and whether it is there at all."""
    if not len(ordered):
        return np.zeros(len(values), np.intp), np.zeros(len(values), bool)
    places = np.minimum(np.searchsorted(ordered, values), len(ordered) - 1)
    return places, ordered[places] == values


def _in_batches(directories: Iterable[Directory]) -> Iterator[list[Directory]]:
    waiting = iter(directories)
    return iter(lambda: list(islice(waiting, _DIRECTORIES_AT_ONCE)), [])
