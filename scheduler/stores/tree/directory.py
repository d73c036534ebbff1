"""A tree device's directory: its marker, and the few changes that must come in a certain order."""

import math
import os
import secrets
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from scheduler.errors import DiskFull, TransferError
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Abilities, Backup, Marker, Writer, encode_marker
from scheduler.stores.manifests import ManifestCache
from scheduler.stores.space import FreeSpace, Room
from scheduler.stores.tree.layout import CONFIG_NAME, NOTE, NOTE_NAME, RESERVE_NAME, links_for, manifest_of
from scheduler.stores.tree.transports.base import Transport

if TYPE_CHECKING:
    from scheduler.stores.ledger import Ledger


class DeviceDirectory:
    def __init__(
        self, connection: Transport, cache_directory: str, on_change: Callable[[Marker], None]
    ) -> None:
        self.cache_directory = cache_directory
        self.manifests = ManifestCache(cache_directory)
        self.transport = connection
        self.is_locked = False  # Whether we hold a lock that keeps every other writer out.
        self.reusable = Room(0, 0)  # What an interrupted run has stored, and this one need not.
        self.token = secrets.token_hex(8)
        self._on_change = on_change
        self._marker: Marker | None = None
        self._found_manifests: dict[str, Manifest] = {}

    @property
    def marker(self) -> Marker:
        assert self._marker is not None
        return self._marker

    def read_marker(self) -> Marker | None:
        marker = self.transport.read_marker()
        if marker:
            self._take(marker)
        return marker

    def write_first_marker(self, marker: Marker) -> None:
        """For a directory that has no marker, or a damaged one."""
        self.transport.watchdog.check()
        self._transport_for(marker).write_marker(marker)
        self._take(marker)
        self._on_change(marker)

    def replace_marker(self, marker: Marker) -> None:
        self.transport.watchdog.check()
        if marker.abilities == self.marker.abilities and self.transport.swap_marker(self.marker, marker):
            self._take(marker)
            self._on_change(marker)
            return
        self.require_unchanged()
        try:
            self.write_first_marker(marker)
        except DiskFull:
            # Without this, a disk that others have filled to the last block could never drop a backup.
            self.transport.delete(RESERVE_NAME)
            self.write_first_marker(marker)
            with suppress(TransferError):  # The old marker's blocks are free now, until someone takes them.
                self.transport.publish({RESERVE_NAME: self._reserve(spare_blocks=0)}, self._links())

    def announce_writing(self, tree: str, marker: Marker) -> None:
        """Write this marker with our token, so that a writer that we have overtaken cannot commit."""
        self.replace_marker(replace(marker, writer=Writer(self.token, tree)))

    def require_unchanged(self) -> None:
        """A far end may have swapped its disk since we last looked, or have let in a second writer."""
        if self.transport.read_marker() != self._marker:
            raise TransferError(
                f"{self.transport.device.name} was detached or changed during the backup",
                hint="see that its disk stays mounted, and that no other backupd writes to it",
            )

    def manifest(self, backup: Backup) -> Manifest | None:
        digest = backup.manifest_sha256
        if not (known := self._found_manifests.get(digest)) or not os.path.exists(known.path):
            if not (known := self.manifests.find(digest) or self.stored_manifest(backup)):
                return None
            self._found_manifests[digest] = known
        return known

    def shareable_manifest(self, backup: Backup) -> Manifest | None:
        """None also if the device has kept other things since, so that the old files would not do."""
        manifest = self.manifest(backup)
        keeps = self.marker.abilities.keeps
        return manifest if manifest and manifest.header.keeps.stores_files_like(keeps) else None

    def stored_manifest(self, backup: Backup) -> Manifest | None:
        """The one on the device itself, if it is the one that the marker names."""
        found = self.fetch_manifest(backup.tree)
        return found[1] if found and found[0] == backup.manifest_sha256 else None

    def fetch_manifest(self, tree: str) -> tuple[str, Manifest] | None:
        return self.manifests.take_in(partial(self.transport.fetch, manifest_of(tree)))

    def ledger(self) -> "Ledger":
        from scheduler.stores.ledger import Ledger  # It loads numpy, which readers do without.

        name, watchdog = self.transport.device.name, self.transport.watchdog
        return Ledger.of(self.cache_directory, name, self.marker.backups, self.manifest, watchdog)

    def delete_trees(self, trees: Collection[str]) -> None:
        """The marker must not list them."""
        for tree in trees:
            self.transport.delete(manifest_of(tree))  # It goes first, since a tree that has one is whole.
            self.transport.delete(tree)

    def free_space(self) -> FreeSpace | None:
        """The reusable files count as free, since a backup's needs include them."""
        if (free := self.transport.free_space()) is None:
            return None
        inodes = None if free.inodes is None else free.inodes + self.reusable.inodes
        return FreeSpace(free.bytes + self.reusable.bytes, free.total_bytes, inodes)

    def publish(self, config_copy: bytes = b"") -> None:
        """Bring what is there for people into line with the marker."""
        files = {NOTE_NAME: NOTE.encode()}
        if config_copy:
            files[CONFIG_NAME] = config_copy
        if self.marker.backups:
            files[RESERVE_NAME] = self._reserve(spare_blocks=1)
        self.transport.publish(files, self._links())

    def withdraw_links(self) -> None:
        """Before a tree is changed, no link may lead people to it any more."""
        with suppress(TransferError):  # The links are a convenience, and must not keep a full disk full.
            self.transport.publish({}, self._links())

    def _reserve(self, spare_blocks: int) -> bytes:
        return bytes((math.ceil(len(encode_marker(self.marker)) / 4096) + spare_blocks) * 4096)

    def _links(self) -> dict[str, str]:
        return links_for(self.marker.backups) if self.marker.abilities.keeps.symlinks else {}

    def _take(self, marker: Marker) -> None:
        self._marker = marker
        self.transport = self._transport_for(marker)

    def _transport_for(self, marker: Marker) -> Transport:
        """What a trial run found by another route cannot be relied on."""
        is_same_route = marker.abilities.probed_as == self.transport.route
        return self.transport.using(marker.abilities if is_same_route else Abilities())
