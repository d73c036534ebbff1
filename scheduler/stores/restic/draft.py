"""The order of writes that keeps every listed backup whole at every instant.

1. restic saves the files as a snapshot, which no marker lists yet.
2. The listing is brought into line with that snapshot.
3. restic saves a record with the manifest and a marker that lists it. This is the commit.
4. The snapshots that the marker does not list are removed, and now and then the repository is pruned.
"""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property, partial

from msgspec.structs import replace

from scheduler.errors import TransferError
from scheduler.findings import Findings, Trouble
from scheduler.formats.listing import Directory
from scheduler.formats.marker import Backup, Hold, Stamp
from scheduler.sources.scan import Scan
from scheduler.stores.damage import Damage
from scheduler.stores.header import make_header
from scheduler.stores.interface import Draft, Filled
from scheduler.stores.ledger import MANIFEST_BYTES_PER_ENTRY, in_blocks
from scheduler.stores.restic.accounting import free_space, ledger_of
from scheduler.stores.restic.hashing import hash_scan
from scheduler.stores.restic.movement import find_movement
from scheduler.stores.restic.records import Record
from scheduler.stores.restic.repository import Repository
from scheduler.stores.restic.reserve import keep_reserve, release_reserve
from scheduler.stores.restic.saving import save_files, start_early
from scheduler.stores.restic.settling import Settled, Settling
from scheduler.stores.restic.snapshots import Snapshot, new_name
from scheduler.stores.restic.upkeep import Upkeep
from scheduler.stores.space import Room
from scheduler.system.watchdog import Watched

_SMALLEST_CHUNK_BYTES = 512 << 10
_RECENT_S = 2.0  # Looking again would take about as long, and so would see no more.
# Beyond these, a second is not worth a second restic, which holds the whole index in memory as it waits.
_MOST_BYTES_OF_A_QUICK_RUN = 1 << 30
_MOST_CHUNKS_OF_A_QUICK_RUN = 1_000_000


class ResticDraft(Draft):
    def __init__(
        self, repository: Repository, scan: Scan, findings: Findings, damage: Mapping[str, Damage]
    ) -> None:
        self._repository = repository
        self._restic = repository.restic
        self._watchdog = repository.restic.watchdog
        self._upkeep = Upkeep(repository)
        self._scan = scan
        self._findings = findings
        self._damage = damage
        self._parent: Snapshot | None = None  # restic reads only the files that differ from this one.
        self._basis: Backup | None = None
        self._read: list[bytes] = []
        self._new_files: dict[bytes, int] = {}  # The sizes of those whose content the repository lacks.
        self._has_left_out = self._must_read_all = False
        self._has_written = False
        self._looked_at = 0.0  # When the repository was last seen to be unchanged.
        self._started: float | None = None
        self._next = self._new_snapshot()

    def begin(self) -> None:
        """Compare the scan with the newest backup that is still there."""
        repository, old = self._repository, iter(list[Directory]())
        for backup in reversed(repository.marker.backups):
            if (files := repository.snapshots.files_of(backup.tree)) and (
                found := repository.manifest(backup)
            ):
                self._parent = files
                self._basis = backup
                old = found.directories()
                break
        if self._parent and not self._upkeep.notes.lacks_packs:
            start_early(repository, self._scan, self._next, self._parent, self._findings)
        self._compare(old)
        free = free_space(self._restic.device)
        if free and free.bytes < 2 * self.needs().bytes and self._upkeep.notes.is_unpruned:
            self._upkeep.prune(is_short_of_room=True)  # What was dropped earlier must go before any backup.

    def _compare(self, old: Iterator[Directory]) -> None:
        self._watchdog.step("reading the changed files")
        hashed = hash_scan(self._scan, old, self._findings, self._watchdog)
        self._read += hashed.read
        self._has_left_out = bool(hashed.left_out)
        self._must_read_all = hashed.has_hidden_change
        entries = {entry.copy_id: entry for entry in self._scan.listing.find_all(hashed.read)}
        new = map(entries.__getitem__, ledger_of(self._repository).lacking(entries))
        self._new_files = {entry.path: entry.stored_bytes for entry in new}

    def needs(self, giving_up: Collection[Backup] = ()) -> Room:
        manifest_bytes = in_blocks(MANIFEST_BYTES_PER_ENTRY * len(self._scan.listing) + 1)
        if self._basis not in giving_up:
            return Room(sum(map(in_blocks, self._new_files.values())) + manifest_bytes, 0)
        return Room(
            sum(in_blocks(entry.stored_bytes) for entry in self._scan.listing.entries()) + manifest_bytes, 0
        )

    def growth(self) -> Iterator[tuple[bytes, int]]:
        return iter(self._new_files.items())

    def fill(self, giving_up: Sequence[Backup] = ()) -> Filled:
        if giving_up:
            self._give_up(giving_up)
        doubted = self._doubted_paths()
        if self._upkeep.notes.lacks_packs and (outcome := self._upkeep.rebuild_index()).exit_code:
            doubted.update(self._read)  # restic may take any of them for stored in a lost pack.
            self._findings.remark(
                f"{self._restic.device.name} has lost data, and `restic rebuild-index` failed: "
                f"{self._restic.cause_of(outcome)}",
                degraded=True,
            )
        settled = self._save(doubted)
        if settled.damaged:
            self._upkeep.rebuild_index()
            self._must_read_all = True
            earlier, settled = settled, self._save(settled.damaged)
            settled.has_changed |= earlier.has_changed
            settled.vanished_directories += earlier.vanished_directories
        self._upkeep.note(doubted=tuple(entry.hash for entry in self._scan.listing.find_all(settled.damaged)))
        for path in settled.damaged:
            self._findings.add(Trouble.SPOILT, path)
        self._scan.listing.remove(settled.damaged)
        has_moved = settled.has_changed or self._has_left_out or bool(settled.damaged)
        sizes = self._new_files.values()
        return Filled(has_moved, tuple(settled.vanished_directories), len(sizes), sum(sizes))

    def _give_up(self, backups: Sequence[Backup]) -> None:
        """A backup that the repository will not let go frees nothing, so it is listed again."""
        repository, before = self._repository, self._repository.marker.backups
        self._watchdog.step("marking the start")
        repository.replace_marker(repository.marker.with_backups(set(before).difference(backups)))
        self._upkeep.sweep()
        if stuck := [backup for backup in backups if repository.snapshots.files_of(backup.tree)]:
            repository.replace_marker(repository.marker.with_backups([*repository.marker.backups, *stuck]))
            repository.save_missing_manifests()
        else:
            self._upkeep.prune(is_short_of_room=True)
        if cause := self._upkeep.notes.refusal or self._upkeep.notes.prune_failure:
            self._findings.remark(
                f"no room could be made on {self._restic.device.name}: {cause}", degraded=True
            )
        if self._parent and not repository.snapshots.files_of(self._parent.name):
            self._parent = None

    @cached_property
    def _damaged_hashes(self) -> set[bytes]:
        hashes: set[bytes] = set()
        for backup in self._repository.marker.backups:
            damage = self._damage.get(backup.id)
            if damage and damage.paths and (manifest := self._repository.manifest(backup)):
                listing = manifest.load()
                entries = listing.find_all(damage.paths) if damage.is_all_listed else listing.entries()
                hashes.update(entry.hash for entry in entries if entry.stat.is_file)
        return hashes

    def _doubted_paths(self) -> set[bytes]:
        """restic stores no content that its index has, under whatever name, even if that copy is damaged."""
        hashes, listing = self._damaged_hashes.union(self._upkeep.notes.doubted), self._scan.listing
        if not hashes:
            return set()
        # A large file that has changed may still share chunks with its damaged self.
        large = (
            entry.path for entry in listing.find_all(self._read) if entry.stat.size >= _SMALLEST_CHUNK_BYTES
        )
        return {*large, *(entry.path for entry in listing.entries() if entry.hash in hashes)}

    def _save(self, doubted: Collection[bytes]) -> Settled:
        repository, snapshot = self._repository, self._next
        self._next = self._new_snapshot()
        parent = None if self._must_read_all else self._parent
        repository.known_names.add(snapshot.name)
        self._watchdog.step("copying")
        self._has_written = True
        meanwhile = partial(self._prepare_commit, snapshot)
        saved = save_files(repository, self._scan, snapshot, parent, self._findings, meanwhile)
        self._watchdog.step("checking the new snapshot", len(self._scan.listing))
        looking = Watched(self._watchdog, repository.require_unchanged)
        try:
            movement = find_movement(self._scan, self._watchdog)
        finally:
            looking.result()
        self._parent = repository.snapshots.files_of(snapshot.name)
        if self._parent is None:
            raise TransferError(
                f"{self._restic.device.name} does not list the snapshot that restic has saved"
            )
        self._looked_at = time.monotonic()
        return Settling(self._restic, self._parent, self._scan, self._findings).settle(
            saved, movement, doubted
        )

    def _new_snapshot(self) -> Snapshot:
        """restic will give it an id, and a time that is no earlier."""
        return Snapshot("", datetime.now(UTC), self._repository.marker.identity.job, new_name(), None)

    def _prepare_commit(self, files: Snapshot) -> None:
        chunks = len(self._scan.listing) + (self._basis.size if self._basis else 0) // (1 << 20)
        is_quick = chunks < _MOST_CHUNKS_OF_A_QUICK_RUN and self.needs().bytes < _MOST_BYTES_OF_A_QUICK_RUN
        if is_quick and self._repository.may_start_early:
            self._repository.prepare_commit(files)

    def revise(self, scan: Scan) -> None:
        old, self._scan = self._scan.listing, scan
        self._compare(iter(old.directories.values()))

    def commit(self, stamp: Stamp, hold: Hold | None, displaced: Callable[[], Sequence[Backup]]) -> Backup:
        assert self._parent is not None
        repository, marker, name = self._repository, self._repository.marker, self._parent.name
        self._started = stamp.started
        self._watchdog.step("writing the manifest")
        header = make_header(marker, self._scan, stamp)
        digest, manifest = repository.manifests.add(header, self._scan.listing)
        self._watchdog.step("committing")
        is_local = self._restic.device.location.is_local  # A look there takes no call of restic.
        if is_local or time.monotonic() > self._looked_at + _RECENT_S:
            repository.require_unchanged()
        backup, gone = Backup(name, digest, stamp, header.entries, header.size, hold), displaced()
        kept = [other for other in marker.backups if other not in gone]
        after = replace(marker.with_backups([*kept, backup]), hold=None)
        repository.save(Record(after, repository.record.config_copy), manifest, name)
        return backup

    def tidy(self, config_copy: bytes) -> None:
        repository = self._repository
        if config_copy and config_copy != repository.record.config_copy:
            repository.require_unchanged()
            repository.save(Record(repository.marker, config_copy))
        # The ledger is brought up to date for `space`, while restic derives its key.
        reckoning = Watched(self._watchdog, partial(ledger_of, repository))
        try:
            self._upkeep.sweep()
        finally:
            reckoning.result()
        if self._started is not None and not self._upkeep.notes.refusal:
            self._upkeep.prune_if_due(self._started)
        self._upkeep.count_run()
        keep_reserve(self._restic.device)

    def abort(self) -> None:
        """A run that filled the disk has left data that no snapshot holds."""
        if self._has_written:
            release_reserve(self._restic.device)
            with suppress(TransferError):
                self._upkeep.prune(is_short_of_room=True)
