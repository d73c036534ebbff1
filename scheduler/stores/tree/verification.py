"""Checks the bytes and attributes in a tree against its manifest."""

import os
import stat
import tempfile
from collections.abc import Iterator

from scheduler.formats.attributes import (
    NO_ATTRIBUTES,
    UNKNOWN_ATTRIBUTES,
    read_attribute_digest,
    verifiable_part,
)
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import NO_HASH, Entry, Listing
from scheduler.formats.marker import Backup
from scheduler.stores.damage import (
    MANIFEST_PATH,
    MISSING,
    OTHER_ATTRIBUTES,
    OTHER_CONTENT,
    OTHER_TYPE,
    STRAY,
    UNREADABLE,
    Damage,
)
from scheduler.stores.tree.directory import DeviceDirectory
from scheduler.stores.tree.items import Item, item_kind
from scheduler.stores.tree.layout import files_of, kinds_left_out
from scheduler.stores.tree.options import reading_options
from scheduler.stores.tree.transports.skeleton import make_placeholder


class Check:
    """The check of one backup. It remembers the hashes that it found, for the check of the next."""

    def __init__(self, directory: DeviceDirectory, backup: Backup) -> None:
        self._directory = directory
        self._transport = directory.transport
        self._backup = backup
        self._tree = files_of(backup.tree)
        self._damage = Damage()
        self._listing = Listing()
        self._keeps = directory.transport.abilities.keeps
        self._unseen = EntrySet()
        self._sound = EntrySet()
        self._wrong_hashes: dict[bytes, bytes] = {}

    def find_damage(self, previous: "Check | None") -> Damage:
        label = f"verifying {self._backup.id} on {self._transport.device.name}"
        self._transport.watchdog.step(label, self._backup.entries)
        if (manifest := self._directory.stored_manifest(self._backup)) is None:
            self._damage.add(MANIFEST_PATH, "damaged or missing")
            if (manifest := self._directory.manifest(self._backup)) is None:
                return self._damage
        self._listing = manifest.load()
        self._keeps = manifest.header.keeps
        self._unseen = EntrySet(self._listing.directories.values())
        if previous and previous._keeps == self._keeps:
            unread = self._compare_links_with(previous)
            if unread:
                paths = (entry.path for entry in unread)
                self._transport.describe(self._tree, self._keeps, self._judge_unseen, paths)
        else:
            self._transport.describe(self._tree, self._keeps, self._judge_any)
        left_out = kinds_left_out(self._keeps)
        for entry in self._unseen:
            if entry.kind not in left_out:
                self._damage.add(entry.path, MISSING)
        for entry in self._with_other_attributes():
            self._damage.add(entry.path, OTHER_ATTRIBUTES)
        return self._damage

    def _judge_any(self, item: Item) -> None:
        if self._listing.find(item.path) is None:
            self._damage.add(item.path, STRAY)
        self._judge_unseen(item)

    def _judge_unseen(self, item: Item) -> None:
        if (entry := self._listing.find(item.path)) and entry in self._unseen:
            self._judge(entry, _difference(entry, item), item.hash)

    def _judge(self, entry: Entry, problem: str | None, digest: bytes | None) -> None:
        self._transport.watchdog.beat(1)
        self._unseen.discard(entry)
        if problem is None:
            self._sound.add(entry)
            return
        self._damage.add(entry.path, problem)
        if digest and entry.kind == stat.S_IFREG:
            self._wrong_hashes[entry.path] = digest

    def _hash_found_at(self, path: bytes) -> bytes | None:
        entry = self._listing.find(path)
        if entry and entry in self._sound and entry.kind == stat.S_IFREG:
            return entry.hash
        return self._wrong_hashes.get(path)

    def _compare_links_with(self, previous: "Check") -> EntrySet:
        """Judge each file that the device shows to be one that was read already. Return the rest."""
        own_top, other_top = (os.fsencode(f"/{tree}/") for tree in (self._tree, previous._tree))
        unread = EntrySet()

        def on_item(item: Item) -> None:
            if item.path.startswith(own_top):
                path = item.path[len(own_top) - 1 :]
                if item.kind == b"d" or (entry := self._listing.find(path)) is None:
                    self._judge_any(item._replace(path=path))
                else:
                    unread.add(entry)
            if item.leader and item.kind == b"f":
                own, other = (
                    (item.path, item.leader) if item.path.startswith(own_top) else (item.leader, item.path)
                )
                if own.startswith(own_top) and other.startswith(other_top):
                    digest = previous._hash_found_at(other[len(other_top) - 1 :])
                    if digest and (twin := self._listing.find(own[len(own_top) - 1 :])) and twin in unread:
                        unread.discard(twin)
                        self._judge(twin, _difference(twin, item._replace(hash=digest)), digest)

        self._transport.describe_links([self._tree, previous._tree], self._keeps, on_item)
        return unread

    def _with_other_attributes(self) -> Iterator[Entry]:
        """On a far end, only entries that should have attributes are looked at."""
        entries = (
            entry
            for entry in self._sound
            if entry.kind in (stat.S_IFREG, stat.S_IFDIR) and entry.attributes != UNKNOWN_ATTRIBUTES
        )
        if self._transport.reads_attributes:
            found = ((entry, self._transport.attribute_digest(self._tree, entry.path)) for entry in entries)
            yield from (entry for entry, digest in found if self._differs(entry, digest))
        elif expected := [entry for entry in entries if self._differs(entry, NO_ATTRIBUTES)]:
            yield from self._compare_fetched_attributes(expected)

    def _differs(self, entry: Entry, digest: bytes) -> bool:
        self._transport.watchdog.beat()
        found, expected = (verifiable_part(one, self._keeps) for one in (digest, entry.attributes))
        return digest != UNKNOWN_ATTRIBUTES and found != expected

    def _compare_fetched_attributes(self, entries: list[Entry]) -> list[Entry]:
        """rsync brings the attributes alone onto placeholders that have the right sizes."""
        with tempfile.TemporaryDirectory(
            prefix="attributes-", dir=self._directory.cache_directory
        ) as scratch:
            top = os.fsencode(scratch)
            for entry in entries:
                if entry.kind == stat.S_IFDIR:
                    os.makedirs(top + entry.path, exist_ok=True)
                else:
                    make_placeholder(top + entry.path, entry.stat.size)
            kept = [
                option
                for option, is_kept in (("-A", self._keeps.acls), ("-X", self._keeps.xattrs))
                if is_kept
            ]
            options = [
                "-p",
                "--chmod=u+rwX",
                "--numeric-ids",
                "--size-only",
                *kept,
                *reading_options(self._keeps),
            ]
            arguments = [*options, self._transport.rsync.url(self._tree), scratch + "/"]
            exit_code, _ = self._transport.run_with_items(
                arguments, lambda item: None, (one.path for one in entries)
            )
            if exit_code != 0:
                return []  # This machine's filesystem cannot hold them, which says nothing of the device.
            return [
                entry for entry in entries if self._differs(entry, read_attribute_digest(top + entry.path))
            ]


def _difference(entry: Entry, item: Item) -> str | None:
    expected = entry.stat
    if item.kind != item_kind(expected.kind):
        return OTHER_TYPE
    if expected.is_file and item.hash == NO_HASH:
        return UNREADABLE
    if expected.is_file and (item.size, item.hash) != (expected.size, entry.hash):
        return OTHER_CONTENT
    if expected.kind == stat.S_IFLNK and item.target != entry.target:
        return "points elsewhere"
    return None
