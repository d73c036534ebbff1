"""Takes over what an interrupted run has sent.

Nothing is written into the tree that it left: that may hold links to the backups' files, and a far end may
not have noticed the interruption yet. The files that the run sent are linked into the new tree instead,
and are checked there against the sources.
"""

import stat
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from scheduler.errors import TransferError
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import STAT, Directory, Entry
from scheduler.formats.manifest import Manifest
from scheduler.sources.scan import Scan
from scheduler.stores.ledger import in_blocks
from scheduler.stores.parts import stem_of_temporary, temporary_stem
from scheduler.stores.space import Room
from scheduler.stores.tree.directory import DeviceDirectory
from scheduler.stores.tree.hard_links import part_into_files
from scheduler.stores.tree.layout import files_of, manifest_of
from scheduler.stores.tree.salvage import Salvage, may_be_resumed
from scheduler.stores.tree.send_log import SendLog, Unfinished
from scheduler.stores.tree.transports.base import Link

# A far end builds a file from one basis alone. Below this share, the file's old version is the better bet.
_SHARE_THAT_BEATS_OLD_VERSION = 0.8


class Resumption:
    def __init__(self, directory: DeviceDirectory, log: SendLog, unfinished: Unfinished | None) -> None:
        self._directory = directory
        self._transport = directory.transport
        self._log = log
        self._unfinished = unfinished
        self._singles = EntrySet()
        self._groups: list[list[Entry]] = []  # The first name of each is one that has arrived.
        self._parts: dict[bytes, Link] = {}  # By the file's path. The entry has the size of the part.

    def survey(self, scan: Scan, unshared: EntrySet, basis: Manifest | None) -> Room:
        """Find which of these entries the unfinished tree may supply, and return the room that they take."""
        if self._unfinished and (logged := self._unfinished.logged_among(unshared)):
            self._transport.watchdog.step("looking at what an interrupted backup has left")
            with suppress(TransferError):  # A tree that cannot be listed must not fail every later run.
                self._find_arrivals(files_of(self._unfinished.tree), scan, logged)
            self._gather_groups(scan, logged)
            if basis and self._parts and not self._transport.is_local:
                self._prefer_old_versions(scan, basis)
        # A far end builds a file beside its part, and needs room for both.
        parts = (link.entry for link in self._parts.values() if self._transport.is_local)
        files = chain(self._singles, (names[0] for names in self._groups), parts)
        sizes = [in_blocks(entry.stored_bytes) for entry in files]
        return Room(sum(sizes), len(sizes))

    @property
    def is_of_no_use(self) -> bool:
        return bool(self._unfinished) and not (self._singles or self._groups or self._parts)

    def take_over(self, tree: str, to_copy: EntrySet) -> Salvage | None:
        """Bring what is of use into the tree, where nothing may lie at those paths, and delete the rest."""
        if self._unfinished is None:
            return None
        salvage = Salvage()
        self._transport.watchdog.step("taking over what an interrupted backup has left")
        self._directory.require_unchanged()
        self._transport.delete(manifest_of(self._unfinished.tree))
        for entry in self._singles:
            if entry in to_copy:
                salvage.singles.add(entry)
        groups = [names for names in self._groups if all(entry in to_copy for entry in names)]
        parts = [entry for entry in to_copy if entry.path in self._parts] if self._parts else []
        links = chain(
            (Link(entry.path, entry) for entry in salvage.singles),
            (Link(names[0].path, entry) for names in groups for entry in names),
            (self._parts[entry.path] for entry in parts),
        )
        failed = set(self._transport.take_from(files_of(self._unfinished.tree), files_of(tree), links))
        for entry in salvage.singles if failed else ():
            if entry.path in failed:
                salvage.singles.discard(entry)
        salvage.groups = groups  # The check will miss a name that could not be linked.
        salvage.parts = [entry for entry in parts if entry.path not in failed]
        self._log.add(tree, to_copy)
        self.discard()
        return salvage

    def discard(self) -> None:
        """Delete the unfinished tree. The marker must bear our token."""
        if self._unfinished:
            self._directory.require_unchanged()
            self._directory.delete_trees([self._unfinished.tree])
            self._directory.reusable = Room(0, 0)
            self._unfinished = None
            self._singles, self._groups, self._parts = EntrySet(), [], {}

    def _find_arrivals(self, tree: str, scan: Scan, logged: EntrySet) -> None:
        large = {temporary_stem(entry.path): entry for entry in logged if may_be_resumed(entry)}

        def note(path: bytes, size: int, mtime_s: int) -> None:
            if entry := scan.listing.find(path):
                if entry in logged and entry.kind == stat.S_IFREG and size == entry.stat.size:
                    self._singles.add(entry)
                elif entry in logged and may_be_resumed(entry):
                    self._note_part(entry, path, size)
            elif entry := large.get(stem_of_temporary(path)):
                self._note_part(entry, path, size)

        self._transport.list_entries(tree, note)
        for entry in scan.listing.find_all(list(self._parts)):
            if entry in self._singles:
                del self._parts[entry.path]

    def _note_part(self, entry: Entry, path: bytes, size: int) -> None:
        known = self._parts.get(entry.path)
        if (known.entry.stat.size if known else 0) < size <= entry.stat.size:
            row = bytearray(STAT.pack(*entry.stat._replace(size=size)))
            self._parts[entry.path] = Link(
                path, Directory.of(entry.directory.path, [entry.name], row).entry(0)
            )

    def _gather_groups(self, scan: Scan, logged: EntrySet) -> None:
        """Whichever name of a hard-linked file has arrived, all of them are made from that one."""
        by_inode = defaultdict(list)
        for entry in logged if self._transport.abilities.keeps.hard_links else ():
            if (row := entry.stat).links > 1:
                by_inode[row.inode].append(entry)
        for alike in by_inode.values():
            if any(entry in self._singles for entry in alike):
                for names in part_into_files(alike, scan, self._transport.watchdog.beat):
                    names.sort(key=lambda entry: entry not in self._singles)
                    self._groups += [names] if names[0] in self._singles else []
            for entry in alike:
                self._singles.discard(entry)

    def _prefer_old_versions(self, scan: Scan, basis: Manifest) -> None:
        for entry in _with_old_version(scan.listing.find_all(self._parts), basis):
            if self._parts[entry.path].entry.stat.size < _SHARE_THAT_BEATS_OLD_VERSION * entry.stat.size:
                del self._parts[entry.path]


def _with_old_version(entries: list[Entry], basis: Manifest) -> Iterator[Entry]:
    by_parent = defaultdict(list)
    for entry in entries:
        by_parent[entry.directory.path].append(entry)
    for directory in basis.directories():
        for entry in by_parent.get(directory.path, ()):
            index = directory.index_of(entry.name)
            if index is not None and 2 * directory.entry(index).stored_bytes > entry.stored_bytes:
                yield entry
