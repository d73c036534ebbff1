"""The store interface, for a directory of plain trees. See docs/format.md."""

import dataclasses
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

from msgspec.structs import replace

from scheduler.config.document import MAX_BYTES
from scheduler.config.model import Device
from scheduler.errors import BackupdError
from scheduler.findings import Findings
from scheduler.formats.limits import require_fit
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import (
    MARKER_NAME,
    Abilities,
    Backup,
    Hold,
    Identity,
    Marker,
)
from scheduler.sources.scan import Scan
from scheduler.stores.damage import Damage
from scheduler.stores.interface import (
    NEW_DEVICE_HINT,
    RECOVER_HINT,
    DeviceReading,
    Draft,
    Fetched,
    Store,
    Supply,
)
from scheduler.stores.space import Space
from scheduler.stores.tree.directory import DeviceDirectory
from scheduler.stores.tree.fetching import fetch_paths
from scheduler.stores.tree.layout import CONFIG_NAME, NOTE_NAME, files_of, is_tree_name, is_undone_commit
from scheduler.stores.tree.probe import probe
from scheduler.stores.tree.recheck import far_end_has_changed
from scheduler.stores.tree.repair import repair_device, spread_damage
from scheduler.stores.tree.transports.base import LockResult
from scheduler.stores.tree.transports.connect import connect
from scheduler.stores.tree.verification import Check
from scheduler.system.mount_points import mount_point_of
from scheduler.system.watchdog import StallWatchdog

_HARMLESS_NAMES = {"lost+found", f".{MARKER_NAME}.new"}
_LOCK_GRACE_S = 2.0  # This outlasts `is_being_read`, and the children of a writer that was just killed.


class TreeStore(Store):
    def __init__(
        self,
        device: Device,
        cache_directory: str,
        watchdog: StallWatchdog,
        on_change: Callable[[Marker], None],
    ) -> None:
        self.device = device
        self.watchdog = watchdog
        self._directory = DeviceDirectory(connect(device, watchdog), cache_directory, on_change)

    @property
    def marker(self) -> Marker:
        return self._directory.marker

    def read(self) -> DeviceReading:
        reading, place = self._read(), self.device.location
        if not place.is_local:
            return reading
        return dataclasses.replace(reading, mount_point=mount_point_of(place.path))

    def _read(self) -> DeviceReading:
        place = self.device.location
        try:
            if marker := self._directory.read_marker():
                return DeviceReading(self, marker)
            names = sorted(set(self._directory.transport.top_names() or ()) - _HARMLESS_NAMES)
        except BackupdError as error:
            return self._failed_reading(error)
        if not names:
            hint = "attach and mount its disk" + NEW_DEVICE_HINT
            return DeviceReading(self, None, "absent", f"{place} is empty or missing", hint, is_vacant=True)
        if {"a", "b"} & set(names) or (NOTE_NAME in names and any(map(is_tree_name, names))):
            return DeviceReading(self, None, "damaged", f"{place} has lost its marker", RECOVER_HINT)
        problem = f"{place} holds other files, such as {names[0]!r}"
        return DeviceReading(self, None, "unclaimed", problem, "a device needs an empty directory of its own")

    def claim(self, identity: Identity) -> None:
        self._directory.transport.create()
        self._directory.write_first_marker(Marker(identity, Abilities()))

    def try_out(self, again: bool = False) -> None:
        directory = self._directory
        is_new_route = self.marker.abilities.probed_as != directory.transport.route
        if again or is_new_route or far_end_has_changed(directory):
            abilities = probe(directory.transport, directory.cache_directory, self.marker)
            directory.replace_marker(replace(self.marker, abilities=abilities))
            directory.publish()
        require_fit(self.device, self.marker.abilities)

    @property
    def trial_would_upgrade(self) -> bool:
        return not self.marker.abilities.protocol  # Format 1 does not record it.

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._lock(".", exclusive=True) as result:
            if result == "refused":
                raise self._second_writer_error()
            self._directory.is_locked = result == "taken"
            try:
                yield
            finally:
                self._directory.is_locked = False

    @contextmanager
    def reading(self, backup: Backup) -> Iterator[None]:
        with self._lock(backup.tree, exclusive=False):
            yield

    def is_being_read(self, backup: Backup) -> bool:
        with self._directory.transport.try_lock(backup.tree, exclusive=True) as result:
            return result == "refused"

    @contextmanager
    def _lock(self, directory: str, exclusive: bool) -> Iterator[LockResult]:
        deadline = time.monotonic() + _LOCK_GRACE_S
        while True:
            with self._directory.transport.try_lock(directory, exclusive) as result:
                if result != "refused" or time.monotonic() > deadline:
                    yield result
                    return
            self.watchdog.beat()
            time.sleep(0.05)

    def manifest(self, backup: Backup) -> Manifest | None:
        return self._directory.manifest(backup)

    def vanished(self) -> Sequence[Backup]:
        trees = self._directory.transport.list_trees() if self.marker.backups else {}
        standing = {name for name, parts in trees.items() if parts.has_files}
        return [backup for backup in self.marker.backups if backup.tree not in standing]

    def find_backups(self) -> list[tuple[Backup, Manifest]]:
        found = []
        for tree, parts in self._directory.transport.list_trees().items():
            if parts.has_manifest and (fetched := self._directory.fetch_manifest(tree)):
                digest, manifest = fetched
                header = manifest.header
                found.append((Backup(tree, digest, header.stamp, header.entries, header.size), manifest))
        return sorted(found, key=lambda pair: pair[0].stamp.serial)

    def begin(self, scan: Scan, findings: Findings, damage: Mapping[str, Damage], in_place: bool) -> Draft:
        from scheduler.stores.tree.draft import begin_draft  # It loads numpy, which readers do without.

        return begin_draft(self._directory, scan, findings, damage, in_place)

    def fetch(
        self,
        backup: Backup,
        paths: Sequence[bytes],
        into: bytes,
        on_file: Callable[[bytes, bytes], None],
        skipping: Sequence[bytes] = (),
    ) -> Fetched:
        manifest = self._required_manifest(backup)
        return fetch_paths(self._directory.transport, backup, manifest.header, paths, into, on_file, skipping)

    def verify(self, backups: Sequence[Backup]) -> Iterator[tuple[Backup, Damage]]:
        previous: Check | None = None
        with ExitStack() as previous_lock:
            for backup in backups:
                with ExitStack() as lock:
                    lock.enter_context(self.reading(backup))
                    check = Check(self._directory, backup)
                    yield backup, check.find_damage(previous)
                    previous = check
                    previous_lock.close()
                    previous_lock.enter_context(lock.pop_all())

    def spread_of(self, backup: Backup, damage: Damage) -> dict[str, Damage]:
        return spread_damage(self._directory, backup, damage)

    def repair(self, damage: Mapping[str, Damage], supply: Supply) -> None:
        repair_device(self._directory, damage, supply)

    def config_copy(self) -> bytes:
        with tempfile.TemporaryDirectory(prefix="backupd-") as scratch:
            if not self._directory.transport.fetch(CONFIG_NAME, copy := f"{scratch}/{CONFIG_NAME}"):
                return b""
            with open(copy, "rb") as file:
                return file.read(MAX_BYTES + 1)

    def hold(self, holds: Mapping[str | None, Hold | None]) -> None:
        if (changed := self.marker.with_holds(holds)) != self.marker:
            self._directory.replace_marker(changed)

    def drop(self, backups: Sequence[Backup]) -> None:
        marker, trees = self.marker, [backup.tree for backup in backups]
        after = marker.with_backups(backup for backup in marker.backups if backup.tree not in trees)
        if marker.spare and after.backup != marker.backup:
            trees.append(marker.spare.tree)  # It would keep the files of the newest backup alive.
            after = replace(after, spare=None)
        self._directory.replace_marker(after)
        self._directory.withdraw_links()
        self._directory.delete_trees(trees)

    def relabel(self, identity: Identity) -> None:
        self._directory.replace_marker(replace(self.marker, identity=identity))

    def lists_what_is_there(self) -> bool:
        trees = self._directory.transport.list_trees()
        return not is_undone_commit(
            self.marker, {name for name, parts in trees.items() if parts.has_manifest}
        )

    def relist(self, identity: Identity, backups: Sequence[Backup], remembered: Marker | None) -> None:
        trees, known = self._directory.transport.list_trees(), remembered.backups if remembered else ()
        holds = {backup.id: backup.hold for backup in known}
        listed = {backup.tree: replace(backup, hold=holds.get(backup.id)) for backup in backups}
        for backup in known:
            # Its manifest is damaged, but its files can be copied by hand, so it must not be cleared away.
            parts = trees.get(backup.tree)
            if parts and parts.has_files and (parts.has_manifest or backup.hold):
                listed.setdefault(backup.tree, backup)
        abilities = replace(remembered.abilities, probed_as="") if remembered else Abilities()
        marker = Marker(identity, abilities, last_serial=remembered.last_serial if remembered else 0)
        self._directory.write_first_marker(marker.with_backups(listed.values()))
        self._directory.withdraw_links()

    def space(self) -> Space:
        return self._directory.ledger().space(self.marker, self._directory.free_space())

    @property
    def tells_free_space(self) -> bool:
        return self.device.location.is_local or self.marker.abilities.shell_tools

    def manual_location(self, backup: Backup) -> str:
        return self._directory.transport.rsync.url(files_of(backup.tree))

    def close(self) -> None:
        self._directory.transport.close()
