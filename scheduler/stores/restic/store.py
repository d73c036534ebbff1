"""The store interface, for a restic repository."""

import dataclasses
import fcntl
import os
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress

from msgspec.structs import replace

from scheduler.config.model import Device
from scheduler.errors import BackupdError
from scheduler.findings import Findings
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Abilities, Backup, Damaged, Hold, Identity, Marker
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
from scheduler.stores.restic.extraction import Extraction
from scheduler.stores.restic.records import Record
from scheduler.stores.restic.repository import Repository
from scheduler.stores.restic.runner import Outcome
from scheduler.stores.restic.snapshots import Snapshots, files_tag
from scheduler.stores.restic.upkeep import Upkeep
from scheduler.stores.restic.verification import repair_backups, spread_damage, verify_backups
from scheduler.stores.space import Space
from scheduler.system.mount_points import mount_point_of
from scheduler.system.watchdog import StallWatchdog
from scheduler.text import printable

_ABILITIES = Abilities(probed_as="restic")
_NO_REPOSITORY = re.compile(rb"unable to open config file.*(not exist|no such file|\b404\b)")


class ResticStore(Store):
    def __init__(
        self,
        device: Device,
        cache_directory: str,
        watchdog: StallWatchdog,
        on_change: Callable[[Marker], None],
    ) -> None:
        self.device = device
        self.watchdog = watchdog
        self._repository = Repository(device, cache_directory, watchdog, on_change)
        self._restic = self._repository.restic
        self._is_local = device.location.is_local
        self._exists = False

    @property
    def marker(self) -> Marker:
        return self._repository.marker

    def read(self) -> DeviceReading:
        try:
            reading = self._read()
        except Damaged as error:
            doubt = f"{error}, so a newer backup may be missed; `restic snapshots` lists all that is there"
            reading = dataclasses.replace(self._failed_reading(error), doubt=doubt)
        except BackupdError as error:
            reading = self._failed_reading(error)
        mount_point = mount_point_of(self.device.location.path) if self._is_local else None
        return dataclasses.replace(reading, mount_point=mount_point)

    def _read(self) -> DeviceReading:
        place, snapshots = self.device.location, self._list_snapshots()
        if snapshots is None:
            return self._read_empty_place()
        if marker := self._repository.read_marker(snapshots):
            return DeviceReading(self, marker)
        if self._repository.snapshots.all:
            return DeviceReading(self, None, "damaged", f"{place} has lost backupd's records", RECOVER_HINT)
        problem = f"{place} holds no snapshot of backupd's"
        return DeviceReading(self, None, "absent", problem, "run `backupd init`", is_vacant=True)

    def _list_snapshots(self) -> Snapshots | None:
        """None if there is no repository."""
        lister, self._exists = self._repository.lister, True
        if snapshots := lister.from_directory():
            return snapshots
        answer = lister.ask_restic()
        if _finds_no_repository(answer):
            self._exists = False
            return None
        if answer.exit_code:
            self._restic.require_recent()
        return lister.parse(answer)

    def _read_empty_place(self) -> DeviceReading:
        place, names = self.device.location, []
        with suppress(FileNotFoundError, NotADirectoryError):
            names = sorted(set(os.listdir(place.path)) - {"lost+found"}) if self._is_local else []
        if names:
            problem = f"{place} is no restic repository, and holds other files, such as {names[0]!r}"
            return DeviceReading(self, None, "unclaimed", problem, "name a repository, or an empty directory")
        hint = ("attach and mount its disk" if self._is_local else "check its address") + NEW_DEVICE_HINT
        return DeviceReading(self, None, "absent", f"there is no repository at {place}", hint, is_vacant=True)

    def claim(self, identity: Identity) -> None:
        self._restic.require_recent()
        if not self._exists:
            self._restic.require("create a repository at", ["init"])
        self._repository.require_unchanged()
        self._repository.save(Record(Marker(identity, _ABILITIES)))

    def try_out(self, again: bool = False) -> None:
        self._restic.require_recent()

    def caveats(self) -> list[str]:
        password_file = printable(self.device.location.password_file or "")
        caveats = [
            f"is encrypted. A lost password is a lost backup: keep a copy of {password_file} elsewhere"
        ]
        version = self._restic.version
        writer = "is written by restic " + ".".join(map(str, version))
        if version < (0, 15):
            caveats.append(f"{writer}, which restores sparse files without their holes")
        if version < (0, 16):
            caveats.append(f"{writer}: only `backupd restore` gets symlink targets right that are not UTF-8")
        return caveats

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Only a directory of this machine can be locked against other writers and not against restic."""
        with ExitStack() as stack:
            try:
                if self._is_local:
                    stack.callback(os.close, fd := os.open(self.device.location.path, os.O_DIRECTORY))
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise self._second_writer_error() from None
            except OSError:
                pass  # An overtaken writer still fails before its commit.
            stack.callback(self._repository.early.dismiss)
            yield

    def reading(self, backup: Backup) -> AbstractContextManager[None]:
        return nullcontext()  # While restic restores, its own lock keeps all snapshots from being removed.

    def is_being_read(self, backup: Backup) -> bool:
        return False

    def manifest(self, backup: Backup) -> Manifest | None:
        return self._repository.manifest(backup)

    def vanished(self) -> Sequence[Backup]:
        return [one for one in self.marker.backups if not self._repository.snapshots.files_of(one.tree)]

    def find_backups(self) -> list[tuple[Backup, Manifest]]:
        repository, found = self._repository, {}
        # Someone may have removed a record, and left the files. This machine then still has a copy.
        for record in repository.cached_records.all():
            for backup in record.marker.backups:
                if repository.snapshots.files_of(backup.tree) and (manifest := repository.manifest(backup)):
                    found[backup.tree] = replace(backup, hold=None), manifest
        for name in {record.name for record in repository.snapshots.records} - found.keys():
            if repository.snapshots.files_of(name) and (fetched := repository.fetch_manifest(name)):
                digest, manifest = fetched
                header = manifest.header
                found[name] = Backup(name, digest, header.stamp, header.entries, header.size), manifest
        return sorted(found.values(), key=lambda pair: pair[0].stamp.serial)

    def begin(self, scan: Scan, findings: Findings, damage: Mapping[str, Damage], in_place: bool) -> Draft:
        from scheduler.stores.restic.draft import ResticDraft  # It loads numpy, which readers do without.

        draft = ResticDraft(self._repository, scan, findings, damage)
        draft.begin()
        return draft

    def fetch(
        self,
        backup: Backup,
        paths: Sequence[bytes],
        into: bytes,
        on_file: Callable[[bytes, bytes], None],
        skipping: Sequence[bytes] = (),
    ) -> Fetched:
        listing = self._repository.listing(backup) or self._required_manifest(backup).load()
        if (snapshot := self._repository.snapshots.files_of(backup.tree)) is None:
            return Fetched(0, ())
        for parent, _, names in os.walk(into):
            for name in names:  # restic writes these anew, so no earlier hash of them stands.
                on_file(os.path.join(parent, name).removeprefix(into), b"")
        return Extraction(self._restic, snapshot).fetch(listing, paths, skipping, into)

    def verify(self, backups: Sequence[Backup]) -> Iterator[tuple[Backup, Damage]]:
        return verify_backups(self._repository, backups)

    def spread_of(self, backup: Backup, damage: Damage) -> dict[str, Damage]:
        return spread_damage(self._repository, backup, damage)

    def repair(self, damage: Mapping[str, Damage], supply: Supply) -> None:
        repair_backups(self._repository, damage, supply)

    def hold(self, holds: Mapping[str | None, Hold | None]) -> None:
        if (changed := self.marker.with_holds(holds)) != self.marker:
            self._repository.replace_marker(changed)

    def drop(self, backups: Sequence[Backup]) -> None:
        marker, names = self.marker, {backup.tree for backup in backups}
        self._repository.replace_marker(
            marker.with_backups(one for one in marker.backups if one.tree not in names)
        )
        Upkeep(self._repository).sweep()

    def relabel(self, identity: Identity) -> None:
        self._repository.replace_marker(replace(self.marker, identity=identity))

    def lists_what_is_there(self) -> bool:
        return True  # restic has flushed a record before it ends.

    def relist(self, identity: Identity, backups: Sequence[Backup], remembered: Marker | None) -> None:
        known = {backup.id: backup for backup in remembered.backups} if remembered else {}
        listed = {backup.id: known.get(backup.id, backup) for backup in backups}
        # A backup whose manifest is lost can still be restored with restic, so it must not be removed.
        listed |= {key: one for key, one in known.items() if self._repository.snapshots.files_of(one.tree)}
        marker = Marker(identity, _ABILITIES, last_serial=remembered.last_serial if remembered else 0)
        self._repository.require_unchanged()
        files = {one.name for one in self._repository.snapshots.all if one.number is None}
        spared = tuple(sorted(files - {backup.tree for backup in listed.values()}))
        marker = replace(marker.with_backups(listed.values()), spared=spared)
        self._repository.save(Record(marker, self.config_copy()))
        self._repository.save_missing_manifests()

    def space(self) -> Space:
        from scheduler.stores.restic.accounting import free_space, ledger_of  # It loads numpy.

        space = ledger_of(self._repository).space(self.marker, free_space(self.device))
        backlog, ids = Upkeep(self._repository).backlog()
        return replace(space, backlog=backlog, left_to_prune=ids)

    def config_copy(self) -> bytes:
        return self._repository.record.config_copy if self._repository.has_record else b""

    @property
    def tells_free_space(self) -> bool:
        return self._is_local

    def manual_location(self, backup: Backup) -> str:
        place = shlex.quote(str(self.device.location))
        return f"`restic -r {place} restore latest --tag {files_tag(backup.tree)} --target DIR`"

    def close(self) -> None:
        """Each call of restic has a connection of its own."""


def _finds_no_repository(listing: Outcome) -> bool:
    return listing.exit_code != 0 and _NO_REPOSITORY.search(listing.errors) is not None
