"""Mends a device's damaged files from the sources or from other devices, wherever the hash matches."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cached_property, partial

from scheduler.config.model import Device
from scheduler.devices.bookkeeping import change_device
from scheduler.devices.reading import read_devices
from scheduler.errors import BackupdError
from scheduler.formats.attributes import UNKNOWN_ATTRIBUTES, read_attribute_digest
from scheduler.formats.listing import Entry
from scheduler.formats.manifest import Manifest
from scheduler.job import Job
from scheduler.restore.catalog import Candidate, find_candidates, manifest_of, open_backup
from scheduler.restore.selection import look_up
from scheduler.restore.verify import Verified
from scheduler.sources.roots import Roots
from scheduler.system.files import hash_file, open_regular, remove_entry
from scheduler.system.watchdog import Report, StallWatchdog


def repair(job: Job, device: Device, verified: Verified, report: Report | None = None) -> None:
    """The caller must be the job's writer, and `verified` must cover all of the device's backups."""
    damage = {backup.id: found for backup, found in verified.backups if found.count}
    candidates = find_candidates(job, job.config.devices)[0]
    with read_devices(job, [device], report) as readings, ExitStack() as stack:
        if (reading := readings[device.name]).presence != "present":
            raise reading.refusal()
        scratch = os.fsencode(tempfile.mkdtemp(prefix="repair-", dir=job.config.state_dir))
        stack.callback(remove_entry, scratch)
        wanted = set()
        for candidate in candidates:
            if candidate.backup.id in damage:
                with suppress(BackupdError):
                    wanted |= _hashes_at(manifest_of(job, candidate), damage[candidate.backup.id].paths)
        supplier = _Supplier(job, device, candidates, wanted, scratch, reading.store.watchdog)
        change_device(reading.store, partial(reading.store.repair, damage, supplier.supply))


def _hashes_at(manifest: Manifest, paths: tuple[bytes, ...]) -> set[bytes]:
    return {entry.hash for entry in look_up(manifest, paths) if entry.kind == stat.S_IFREG}


class _Supplier:
    def __init__(
        self,
        job: Job,
        device: Device,
        candidates: list[Candidate],
        wanted: set[bytes],
        scratch: bytes,
        watchdog: StallWatchdog,
    ) -> None:
        self._job = job
        self._device = device
        self._candidates = candidates
        self._wanted = wanted
        self._scratch = scratch
        self._watchdog = watchdog
        self._roots = Roots(job.config)

    def supply(self, entry: Entry, manifest: Manifest, into: bytes) -> bool:
        """A copy that also has the right attributes is preferred, but the content is what counts."""
        if entry.kind == stat.S_IFDIR:
            return self._supply_attributes(entry, into)
        is_supplied = False
        for path in self._possible_copies(entry):
            if hash_file(path, manifest.header.keeps.hash, self._watchdog.beat) != entry.hash:
                continue
            is_exact = entry.attributes in (read_attribute_digest(path), UNKNOWN_ATTRIBUTES)
            if is_exact or not is_supplied:
                self._copy(path, into)
                # A source file may have changed since it was hashed.
                is_supplied = hash_file(into, manifest.header.keeps.hash, self._watchdog.beat) == entry.hash
            if is_supplied and is_exact:
                break
        return is_supplied

    def _copy(self, path: bytes, into: bytes) -> None:
        remove_entry(into)
        with open_regular(path) as original, open(into, "wb") as copy:
            while chunk := original.read(1 << 20):
                copy.write(chunk)
                self._watchdog.beat()
        shutil.copystat(path, into)

    def _supply_attributes(self, entry: Entry, into: bytes) -> bool:
        live = self._roots.locate(entry.path) + b"/"
        if read_attribute_digest(live) != entry.attributes or entry.attributes == UNKNOWN_ATTRIBUTES:
            return False
        for name in os.listxattr(live):
            with suppress(OSError):
                os.setxattr(into, name, os.getxattr(live, name))
        return True

    def _possible_copies(self, entry: Entry) -> Iterator[bytes]:
        """Paths on this machine. The file may have been renamed since, so all its known names are tried."""
        places = self._places.get(entry.hash, {})
        yield from map(self._roots.locate, dict.fromkeys([entry.path, *(path for _, path in places)]))
        for (device, path), candidate in places.items():
            if device != self._device and not candidate.problem:
                with suppress(BackupdError):
                    yield self._fetch(candidate, path)

    @cached_property
    def _places(self) -> dict[bytes, dict[tuple[Device, bytes], Candidate]]:
        """For each wanted hash, the newest backup on each device that has it under each path."""
        places: dict[bytes, dict[tuple[Device, bytes], Candidate]] = {}
        for candidate in self._candidates:
            with suppress(BackupdError):
                for directory in manifest_of(self._job, candidate).directories():
                    for entry in directory.entries():
                        if entry.hash in self._wanted:
                            places.setdefault(entry.hash, {}).setdefault(
                                (candidate.device, entry.path), candidate
                            )
            self._watchdog.beat()
        return places

    def _fetch(self, candidate: Candidate, path: bytes) -> bytes:
        remove_entry(into := self._scratch + b"/fetched")
        os.mkdir(into)

        def stay_alive(label: str, done: float, total: float | None) -> None:
            self._watchdog.beat()

        with open_backup(self._job, candidate.device, stay_alive, candidate.backup.id) as opened:
            fetch = partial(opened.store.fetch, opened.backup, [path], into, lambda path, digest: None)
            opened.store.watchdog.watch(fetch)
        return into + path
