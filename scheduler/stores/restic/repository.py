"""A repository's marker. It lies in the record with the highest number, so saving a record is the commit."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import IO

from scheduler.config.model import Device
from scheduler.errors import TransferError
from scheduler.formats.listing import Listing
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Backup, Damaged, Marker
from scheduler.stores.manifests import ManifestCache
from scheduler.stores.restic.early import EarlyCalls, EarlyUpload
from scheduler.stores.restic.listing import Lister
from scheduler.stores.restic.locks import past_own_locks
from scheduler.stores.restic.records import (
    RECORD_FILE,
    Record,
    RecordCache,
    copy_manifest,
    read_record,
    write_record,
)
from scheduler.stores.restic.reserve import release_reserve
from scheduler.stores.restic.runner import Outcome, Restic
from scheduler.stores.restic.snapshots import Snapshot, Snapshots, new_name, record_options
from scheduler.system.watchdog import StallWatchdog

# What restic says of data that is lost, as against a repository that cannot be reached.
DAMAGE_SIGNS = re.compile(
    rb"ciphertext verification|Unknown blob|not found in (repo|index)|invalid data|wrong data"
    rb"|hash does not match|decrypting blob"
    rb"|(<|/)data/.*(no such file|not exist|404|EOF|too short)|(no such file|not exist|404|EOF).*<data/"
)


class Repository:
    def __init__(
        self,
        device: Device,
        cache_directory: str,
        watchdog: StallWatchdog,
        on_change: Callable[[Marker], None],
    ) -> None:
        key = hashlib.sha256(os.fsencode(f"{device.name} {device.location}")).hexdigest()[:16]
        self.restic = Restic(device, os.path.join(cache_directory, "restic", key), watchdog)
        self.cache_directory = cache_directory
        self.manifests = ManifestCache(cache_directory)
        self.cached_records = RecordCache(os.path.join(self.restic.home, "records"))
        self.lister = Lister(self.restic)
        self.early = EarlyCalls(self.restic)
        self.snapshots = Snapshots()
        # Snapshots with other names appeared after we first looked, and may be another writer's work.
        self.known_names: set[str] = set()
        self.newest: tuple[int, str] | None = None  # The number and name of the record that we last saw.
        self._record: Record | None = None
        self._on_change = on_change
        self._loaded: dict[str, Listing] = {}  # The last one, by its manifest's digest.

    @property
    def record(self) -> Record:
        assert self._record is not None
        return self._record

    @property
    def has_record(self) -> bool:
        return self._record is not None

    @property
    def marker(self) -> Marker:
        return self.record.marker

    @property
    def may_start_early(self) -> bool:
        """A server may allow only one connection, or drop one that waits."""
        return self.restic.device.location.is_local

    def look_again(self) -> None:
        self.snapshots = self.lister.list()

    def read_marker(self, snapshots: Snapshots) -> Marker | None:
        """Raises Damaged or NewerFormat."""
        self.snapshots = snapshots
        self.known_names.update(snapshot.name for snapshot in self.snapshots.all)
        self.newest = self._newest_listed()
        if self.newest is None:
            return None
        key = _key_of(self.newest)
        if not (record := self.cached_records.find(key)):
            with self._download(self.snapshots.records[0]) as file:
                record = read_record(file)
                self.manifests.take_in(partial(copy_manifest, file))
            self.cached_records.add(key, record)
        self._record = record
        if not self.snapshots.is_complete and self._has_newer_files(record.marker):
            raise Damaged("restic cannot read some snapshot, which may be backupd's newest record")
        return record.marker

    def _has_newer_files(self, marker: Marker) -> bool:
        newest = self.snapshots.files_of(marker.backup.tree) if marker.backup else None
        return any(
            one.number is None and one.name not in marker.spared and (not newest or one.time > newest.time)
            for one in self.snapshots.all
        )

    def is_record_sound(self) -> bool:
        """Whether the marker in force can be read from the repository itself."""
        try:
            with self._download(self.snapshots.records[0]) as file:
                return read_record(file) is not None
        except (Damaged, IndexError):
            return False

    def require_unchanged(self) -> None:
        """restic lets writers overlap, so the one that was overtaken has to find out and give up."""
        self.look_again()
        if not self.is_newest:
            raise TransferError(
                f"{self.restic.device.name} was detached or changed during the backup",
                hint="see that no other backupd writes to it",
            )

    @property
    def is_newest(self) -> bool:
        return self._newest_listed() == self.newest

    def replace_marker(self, marker: Marker) -> None:
        self.require_unchanged()
        self.save(Record(marker, self.record.config_copy))

    def run_alone(self, arguments: list[str], is_patient: bool = True) -> Outcome:
        """For the commands that take restic's exclusive lock."""
        self.early.dismiss()
        return past_own_locks(self.restic, partial(self.restic.run, arguments, is_patient=is_patient))

    def prepare_commit(self, files: Snapshot) -> None:
        """Start the restic that will save the record of these files, if they become a backup."""
        snapshot = self._next_record(files.job, files.name, files.time)
        call = EarlyUpload(self.restic, _arguments_to_save(snapshot), ExitStack())
        self.early.add((snapshot.job, snapshot.name, snapshot.number), call)

    def save(self, record: Record, manifest: Manifest | None = None, name: str | None = None) -> None:
        """The caller must have seen that the repository is unchanged. A manifest needs its backup's name."""
        marker = record.marker
        files = self.snapshots.files_of(marker.backup.tree) if marker.backup else None
        files_time = files.time if files else datetime.now(UTC)
        snapshot = self._next_record(marker.identity.job, name or new_name(), files_time)
        with tempfile.TemporaryFile() as file:
            write_record(file, record, manifest)
            outcome = self.early.finish((snapshot.job, snapshot.name, snapshot.number), file)
            if outcome is None or outcome.exit_code:
                outcome = self._upload(snapshot, file)
            if b"no space left" in outcome.errors and release_reserve(self.restic.device):
                outcome = self._upload(snapshot, file)
        if outcome.exit_code:
            raise self.restic.failure("write to", outcome)
        self.lister.note_saved(snapshot, outcome)
        self._record = record
        self.newest = snapshot.number or 0, snapshot.name
        self.known_names.add(snapshot.name)
        self.cached_records.add(_key_of(self.newest), record, is_newest=True)
        self._on_change(record.marker)

    def save_missing_manifests(self, damaged: list[Backup] | None = None) -> None:
        """Put back from the cache those whose records are gone, and those of the `damaged` backups."""
        for backup in self.marker.backups:
            is_wanted = backup in (damaged or ()) or not self.snapshots.record_of(backup.tree)
            if is_wanted and (manifest := self.manifests.find(backup.manifest_sha256)):
                self.require_unchanged()
                self.save(self.record, manifest, backup.tree)

    def manifest(self, backup: Backup) -> Manifest | None:
        return self.manifests.find(backup.manifest_sha256) or self.stored_manifest(backup)

    def listing(self, backup: Backup) -> Listing | None:
        """The loaded manifest. It is kept for the next caller, so it must not be changed."""
        if (digest := backup.manifest_sha256) not in self._loaded:
            self._loaded.clear()
            if manifest := self.manifest(backup):
                self._loaded[digest] = manifest.load()
        return self._loaded.get(digest)

    def stored_manifest(self, backup: Backup) -> Manifest | None:
        """The one in the repository itself, if it is the one that the marker names."""
        found = self.fetch_manifest(backup.tree)
        return found[1] if found and found[0] == backup.manifest_sha256 else None

    def fetch_manifest(self, name: str) -> tuple[str, Manifest] | None:
        if not (snapshot := self.snapshots.record_of(name)):
            return None
        try:
            with self._download(snapshot) as file:
                return self.manifests.take_in(partial(copy_manifest, file))
        except Damaged:
            return None

    def _upload(self, snapshot: Snapshot, file: IO[bytes]) -> Outcome:
        """From a pipe, restic would save a record that was cut short by our death."""

        def call() -> Outcome:
            os.lseek(file.fileno(), 0, os.SEEK_SET)
            return self.restic.run(_arguments_to_save(snapshot), stdin=file)

        return past_own_locks(self.restic, call)

    @contextmanager
    def _download(self, snapshot: Snapshot) -> Iterator[IO[bytes]]:
        with tempfile.TemporaryFile() as file:
            arguments = ["dump", "--no-lock", snapshot.id, f"/{RECORD_FILE}"]
            outcome = self.restic.run(arguments, on_output=file.write, is_patient=False)
            if outcome.exit_code and (DAMAGE_SIGNS.search(outcome.errors) or b"not found" in outcome.errors):
                raise Damaged(
                    f"backupd's record in the repository is damaged: {self.restic.cause_of(outcome)}"
                )
            if outcome.exit_code:
                raise self.restic.failure("read", outcome)
            yield file

    def _newest_listed(self) -> tuple[int, str] | None:
        return next(((record.number or 0, record.name) for record in self.snapshots.records), None)

    def _next_record(self, job: str, name: str, files_time: datetime) -> Snapshot:
        """A record is dated before the newest files, so that those are what restic calls `latest`."""
        time = files_time.astimezone(UTC).replace(microsecond=0) - timedelta(seconds=1)
        return Snapshot("", time, job, name, self.newest[0] + 1 if self.newest else 1)


def _arguments_to_save(record: Snapshot) -> list[str]:
    return [
        *("backup", "--json", "--stdin", f"--stdin-filename={RECORD_FILE}"),
        f"--time={record.time:%Y-%m-%d %H:%M:%S}",
        *record_options(record.job, record.name, record.number or 0),
    ]


def _key_of(newest: tuple[int, str]) -> str:
    return "{}-{}".format(*newest)
