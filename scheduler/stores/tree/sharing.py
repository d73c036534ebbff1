"""Finds, for each entry of a scan, a file on the device that can stand for it.

An entry that has one gets that file's copy id, hash and attribute digest. The others keep a copy id of zero.
"""

import os
import stat
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from scheduler.formats.attributes import DIGEST_BYTES, UNKNOWN_ATTRIBUTES
from scheduler.formats.difference import changed_pairs, common_stretches
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import COPY_ID, HASH_BYTES, NO_HASH, STAT, Directory, Entry, Stat, stat_of
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Backup
from scheduler.sources.ctimes import COARSE_STEP_NS
from scheduler.sources.scan import Scan
from scheduler.stores.ledger import Ledger, likeness
from scheduler.stores.tree.layout import files_of
from scheduler.stores.tree.transports.base import Transport
from scheduler.system.files import hash_file, hole_bytes
from scheduler.system.forking import Beat, map_in_two_processes

_FILES_WORTH_SHARING = 1000
_MOST_TOUCHED_AT_ONCE = 20_000


class Origin(NamedTuple):
    backup: Backup
    path: bytes


class _StoredFile(NamedTuple):
    origin: Origin
    copy_id: int
    hash: bytes
    attributes: bytes


class _Touched(NamedTuple):
    """A file of which only the ctime or the inode number has changed, and what was stored for it."""

    entry: Entry
    copy_id: int
    hash: bytes
    attributes: bytes


class Sharing:
    def __init__(self, transport: Transport, scan: Scan, damaged: Collection[int]) -> None:
        """`damaged` holds the copy ids of the stored files that must not be shared."""
        self.origins: dict[bytes, Origin] = {}  # For entries that were not inherited under their own path.
        self.unshared = EntrySet()
        self._transport = transport
        self._scan = scan
        self._listing = scan.listing
        self._damaged = damaged
        self._touched: list[_Touched] = []

    def inherit_nothing(self) -> None:
        self.unshared = EntrySet(self._listing.directories.values())

    def inherit(self, old: Iterable[Directory], tree: str) -> None:
        """Take over each file that an earlier tree holds under the same path."""
        absent = dict(self._listing.directories)
        for before in old:
            if after := absent.pop(before.path, None):
                self._inherit_directory(before, after, tree)
        self._read_touched()
        self.unshared.update(EntrySet(absent.values()))
        self._transport.watchdog.beat()
        for entry in self._listing.entries() if self._damaged else ():
            if entry.copy_id in self._damaged:
                self.unshare(entry)
        for entry in self._listing.find_all(self._scan.to_reread):
            self.unshare(entry)
        self._unshare_whole_groups()
        for entry in self.unshared:
            if entry.kind == stat.S_IFDIR:
                entry.attributes = self._scan.read_attributes(entry)

    def search(
        self, ledger: Ledger, backups: Sequence[Backup], manifest_of: Callable[[Backup], Manifest | None]
    ) -> None:
        """Look for the remaining files under any path, in any of these backups, preferring the first."""
        wanted = (likeness(row.size, row.mtime_ns) for entry in self.unshared if (row := entry.stat).is_file)
        likenesses, copy_ids = ledger.lookalikes(wanted, self._listing, self._damaged, backups)
        if not copy_ids:
            return
        index = _StoredFiles()
        for backup, ids in copy_ids.items():
            if manifest := manifest_of(backup):
                self._index_files(index, backup, manifest, ids)
        unmatched = []
        for names in self._unshared_groups(likenesses):
            row = names[0].stat
            # A coarse ctime cannot tell one file from another.
            is_trusted = row.ctime_ns % COARSE_STEP_NS and self._scan.to_reread.isdisjoint(
                name.path for name in names
            )
            if is_trusted and (stored := index.take_same_row(row)):
                self._share(names, stored)
            else:
                unmatched.append(names)
        for names in unmatched:
            if index.has_lookalike(row := names[0].stat) and (
                stored := index.take_equal(row, *self._read(names[0]))
            ):
                self._share(names, stored)

    def measure_holes(self) -> None:
        """The room for a file that must be copied is reckoned less its holes, so those must be real."""
        for directory, _ in self.unshared.directories():
            for entry in self._listing.find_all(
                directory.path + b"/" + name for name in directory.holes or ()
            ):
                if directory.holes and entry in self.unshared:
                    directory.holes[entry.name] = hole_bytes(self._scan.roots.locate(entry.path))
                    self._transport.watchdog.beat()

    def unshare(self, entry: Entry) -> None:
        entry.copy_id = 0
        entry.hash = NO_HASH
        self.unshared.add(entry)
        self.origins.pop(entry.path, None)

    def _inherit_directory(self, before: Directory, after: Directory, tree: str) -> None:
        if before.names == after.names:
            after.hashes[:], after.copy_ids[:] = before.hashes, before.copy_ids
            after.attributes = before.attributes and before.attributes[:]
        else:
            _take_over_common_names(before, after)
        for was, now in changed_pairs(before, after):
            if now:
                self._inherit_if_equal(was, now, tree)
        if after.attributes and UNKNOWN_ATTRIBUTES in after.attributes:
            for entry in after.entries():
                if entry.attributes == UNKNOWN_ATTRIBUTES and entry not in self.unshared:
                    self._learn_attributes([entry])

    def _inherit_if_equal(self, was: Entry | None, now: Entry, tree: str) -> None:
        """Perhaps only its ctime or its inode number has changed. Then reading it spares a copy."""
        self.unshare(now)
        row = now.stat
        if was is None or row.links != 1 or row[:6] != was.stat[:6] or was.target != now.target:
            return
        self._touched.append(_Touched(now, was.copy_id, was.hash, self._stored_attributes(was, tree)))
        if len(self._touched) >= _MOST_TOUCHED_AT_ONCE:
            self._read_touched()

    def _read_touched(self) -> None:
        touched, self._touched = self._touched, []
        watchdog = self._transport.watchdog

        def read(indices: Sequence[int], beat: Beat) -> list[tuple[int, bytes | None, bytes]]:
            return [(index, *self._look_at(touched[index].entry, partial(beat, 0))) for index in indices]

        if len(touched) < _FILES_WORTH_SHARING:
            results: Iterable[list[tuple[int, bytes | None, bytes]]] = [
                read(range(len(touched)), watchdog.beat)
            ]
        else:
            results = map_in_two_processes(read, range(len(touched)), watchdog)
        for index, digest, attributes in chain.from_iterable(results):
            entry, copy_id, stored_hash, stored_attributes = touched[index]
            entry.hash = digest or NO_HASH
            entry.attributes = attributes
            if digest == stored_hash and attributes == stored_attributes != UNKNOWN_ATTRIBUTES:
                entry.copy_id = copy_id
                self.unshared.discard(entry)

    def _read(self, entry: Entry) -> tuple[bytes | None, bytes]:
        """The hash and the attribute digest of a source file. Its content is read only once."""
        digest, entry.attributes = self._look_at(entry, self._transport.watchdog.beat)
        entry.hash = digest or NO_HASH
        return digest, entry.attributes

    def _look_at(self, entry: Entry, beat: Callable[[], None]) -> tuple[bytes | None, bytes]:
        """It changes nothing, so it may run in another process. The hash is None if it cannot be read."""
        attributes = self._scan.read_attributes(entry)
        if entry.hash != NO_HASH or entry.kind != stat.S_IFREG:
            return entry.hash, attributes
        algorithm = self._transport.abilities.keeps.hash
        return hash_file(self._scan.roots.locate(entry.path), algorithm, beat), attributes

    def _stored_attributes(self, entry: Entry, tree: str) -> bytes:
        """A manifest of format 1 has no digests, but a local device can be asked."""
        if entry.attributes != UNKNOWN_ATTRIBUTES:
            return entry.attributes
        return self._transport.attribute_digest(files_of(tree), entry.path)

    def _learn_attributes(self, names: Sequence[Entry]) -> None:
        """While its ctime stands, a source file still has the attributes that were stored."""
        digest = self._scan.read_attributes(names[0])
        try:
            now = stat_of(os.lstat(self._scan.live_path(names[0])))
        except OSError:
            now = None
        for entry in names:
            entry.attributes = digest if now == entry.stat else UNKNOWN_ATTRIBUTES

    def _unshare_whole_groups(self) -> None:
        """All names of one file must end up with one stored file, so they are looked for together."""
        rows = {row for entry in self.unshared if (row := entry.stat).links > 1}
        for directory in self._listing.directories.values() if rows else ():
            for index, found in enumerate(STAT.iter_unpack(directory.stats)):
                if found in rows:
                    self.unshare(directory.entry(index))

    def _unshared_groups(self, likenesses: set[int]) -> Iterable[list[Entry]]:
        groups: dict[Stat | bytes, list[Entry]] = {}
        for entry in self.unshared:
            if (row := entry.stat).is_file and likeness(row.size, row.mtime_ns) in likenesses:
                groups.setdefault(row if row.links > 1 else entry.path, []).append(entry)
        # More names than links means that unrelated files show one inode number. Those are copied.
        return (names for names in groups.values() if len(names) <= max(1, names[0].stat.links))

    def _index_files(self, index: "_StoredFiles", backup: Backup, manifest: Manifest, ids: set[int]) -> None:
        for directory in manifest.directories():
            for position, (copy_id,) in enumerate(COPY_ID.iter_unpack(directory.copy_ids)):
                if copy_id in ids:
                    ids.remove(copy_id)
                    entry = directory.entry(position)
                    attributes = self._stored_attributes(entry, backup.tree)
                    index.add(
                        entry.stat, _StoredFile(Origin(backup, entry.path), copy_id, entry.hash, attributes)
                    )
            self._transport.watchdog.beat()

    def _share(self, names: Sequence[Entry], stored: _StoredFile) -> None:
        for entry in names:
            _take_over(entry, stored.copy_id, stored.hash, stored.attributes)
            self.unshared.discard(entry)
            self.origins[entry.path] = stored.origin
        if stored.attributes == UNKNOWN_ATTRIBUTES:
            self._learn_attributes(names)


class _StoredFiles:
    """Each is handed out once, so that files that are separate in the source stay separate in the tree."""

    def __init__(self) -> None:
        self._by_row: dict[Stat, _StoredFile | None] = {}
        self._by_content: dict[tuple[int, ...], dict[tuple[bytes | None, bytes], list[_StoredFile]]] = {}
        self._taken: set[int] = set()

    def add(self, row: Stat, stored: _StoredFile) -> None:
        # Two files with one row show that it has changed without a trace, so its row proves nothing.
        self._by_row[row] = None if row in self._by_row else stored
        if stored.attributes != UNKNOWN_ATTRIBUTES:
            alike = self._by_content.setdefault(_metadata(row), {})
            alike.setdefault((stored.hash, stored.attributes), []).append(stored)

    def has_lookalike(self, row: Stat) -> bool:
        return _metadata(row) in self._by_content

    def take_same_row(self, row: Stat) -> _StoredFile | None:
        return self._take([stored] if (stored := self._by_row.get(row)) else [])

    def take_equal(self, row: Stat, digest: bytes | None, attributes: bytes) -> _StoredFile | None:
        return self._take(self._by_content[_metadata(row)].get((digest, attributes), []))

    def _take(self, candidates: list[_StoredFile]) -> _StoredFile | None:
        while candidates:
            if (stored := candidates.pop()).copy_id not in self._taken:
                self._taken.add(stored.copy_id)
                return stored
        return None


def _metadata(row: Stat) -> tuple[int, ...]:
    """All that a stored file has of its own, beside its content and attributes."""
    return row.mode, row.uid, row.gid, row.size, row.mtime_ns


def _take_over_common_names(before: Directory, after: Directory) -> None:
    after.attributes = bytearray(DIGEST_BYTES * after.count) if before.attributes else None
    columns = [(before.hashes, after.hashes, HASH_BYTES), (before.copy_ids, after.copy_ids, COPY_ID.size)]
    if before.attributes and after.attributes:
        columns.append((before.attributes, after.attributes, DIGEST_BYTES))
    for stretch in common_stretches(before, after):
        for old, new, width in columns:
            old_slice, new_slice = stretch.slices(width)
            new[new_slice] = old[old_slice]


def _take_over(entry: Entry, copy_id: int, digest: bytes, attributes: bytes) -> None:
    entry.copy_id = copy_id
    entry.hash = digest
    entry.attributes = attributes
