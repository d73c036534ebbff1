"""Fetches a backup's files into a private directory, and works round whatever that directory refuses."""

import errno
import os
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress

from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Directory, Entry, Listing, Stat, parents_of
from scheduler.restore.catalog import OpenBackup
from scheduler.restore.refusals import why_not_created
from scheduler.restore.resuming import Leftovers
from scheduler.stores.interface import Refusal
from scheduler.stores.parts import parts_directory
from scheduler.system.files import OPEN_DIRECTORY, Cursor, make_writable, open_regular, remove_entry

_TOO_LARGE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Gathering:
    def __init__(self, opened: OpenBackup, listing: Listing, directory: bytes) -> None:
        self.refused: dict[bytes, str] = {}  # By path, why the target's filesystem did not take it.
        # While this is set, a file that has not arrived says nothing against the backup.
        self.open_refusal: str | None = None
        self.hash_matched = EntrySet()
        self.attribute_failures = 0
        self.separated: list[bytes] = []  # Hard links that had to become copies.
        self._opened = opened
        self._listing = listing
        self._directory = directory
        self._watchdog = opened.store.watchdog

    def fetch(self, paths: Sequence[bytes], skipping: Sequence[bytes]) -> None:
        """A refusal may end a transfer, so it is repeated without the refused entries while that helps."""
        store, backup = self._opened.store, self._opened.backup
        if os.listdir(self._directory):
            self._watchdog.step("checking what an interrupted restore has left")
            algorithm = self._opened.manifest.header.keeps.hash
            self.hash_matched = Leftovers(
                self._listing, self._directory, algorithm, self._watchdog.beat
            ).sort_out()
        while True:
            self._watchdog.step("restoring", len(self._listing))
            settled = [*self.refused, *self.separated]
            fetched = store.fetch(backup, paths, self._directory, self._on_file, [*skipping, *settled])
            self.attribute_failures = max(self.attribute_failures, fetched.attribute_failures)
            self._remove_parts()
            if not fetched.refusals or not self._settle_absent_files(fetched.refusals):
                return
            if len(self.refused) + len(self.separated) == len(settled):
                code = fetched.refusals[-1].errno
                self.open_refusal = os.strerror(code) if code else "it did not arrive, amid too many errors"
                return

    def directories(self) -> Iterator[Directory]:
        """Parents first, less those in a refused one. Refusals count from the moment they are added."""
        for path, directory in self._listing.directories.items():
            if not self.refused or self.refused.keys().isdisjoint((path, *parents_of(path))):
                yield directory

    def _remove_parts(self) -> None:
        """After a fetch that came to its end, they only take room that the other files may need."""
        parts = parts_directory(self._directory)
        with suppress(FileNotFoundError):
            for name in os.listdir(parts):
                remove_entry(parts + b"/" + name)

    def _on_file(self, path: bytes, digest: bytes) -> None:
        if entry := self._listing.find(path):
            (self.hash_matched.add if digest == entry.hash else self.hash_matched.discard)(entry)

    def _settle_absent_files(self, refusals: Sequence[Refusal]) -> bool:
        """Find out why each file is absent. Return whether any remains that should be fetched again."""
        absent, linked = self._find_absent_files()
        errors = {refusal.path: refusal.errno for refusal in refusals}
        too_large = [entry for entry in absent if errors.get(entry.path) in _TOO_LARGE]
        limit = min(too_large, key=lambda entry: entry.stored_bytes, default=None)
        any_remain = False
        for entry in absent:
            self._watchdog.beat()
            if twin := linked.get((entry.stat, entry.hash)):
                self._make_from_twin(entry, twin)
            elif entry.path in errors:
                self.refused[entry.path] = os.strerror(errors[entry.path])
            elif limit and entry.stored_bytes >= limit.stored_bytes and entry.stat.size >= limit.stat.size:
                # Trying each of these in turn would take a transfer for each.
                self.refused[entry.path] = os.strerror(errors[limit.path])
            else:
                any_remain = True
        return any_remain

    def _find_absent_files(self) -> tuple[list[Entry], dict[tuple[Stat, bytes], Entry]]:
        """Those whose names can be made there; and one name of each hard-linked file that has arrived."""
        absent, linked = [], {}
        with closing(Cursor(os.open(self._directory, OPEN_DIRECTORY))) as cursor:
            for directory in self.directories():
                make_writable(fd := cursor.open(directory.path))
                for entry in directory.entries():
                    self._watchdog.beat()
                    if entry.kind not in (stat.S_IFREG, stat.S_IFDIR) or entry.path in self.refused:
                        continue
                    try:
                        if not _has_arrived(entry, fd):
                            _try_name(entry, fd)
                            absent += [entry] if entry.stat.is_file else []
                        elif entry.stat.links > 1:
                            linked[entry.stat, entry.hash] = entry
                    except OSError as error:
                        self.refused[entry.path] = why_not_created(entry, error)
        return absent, linked

    def _make_from_twin(self, entry: Entry, twin: Entry) -> None:
        original, copy = self._directory + twin.path, self._directory + entry.path
        self.hash_matched.discard(entry)
        with suppress(OSError):
            os.link(original, copy, follow_symlinks=False)
            return
        try:
            with open_regular(original) as reading, open(copy, "xb") as writing:
                while chunk := reading.read(1 << 20):
                    writing.write(chunk)
                    self._watchdog.beat()
        except OSError as error:
            self.refused[entry.path] = why_not_created(entry, error)
            remove_entry(copy)
            return
        with suppress(OSError):
            shutil.copystat(original, copy)
        self.separated.append(entry.path)


def _has_arrived(entry: Entry, fd: int) -> bool:
    try:
        return stat.S_IFMT(os.lstat(entry.name, dir_fd=fd).st_mode) == entry.kind
    except FileNotFoundError:
        return False


def _try_name(entry: Entry, fd: int) -> None:
    """Raise what the filesystem has against this name. A directory is left standing."""
    remove_entry(entry.name, fd)
    if entry.stat.is_directory:
        os.mkdir(entry.name, 0o700, dir_fd=fd)
    else:
        os.close(os.open(entry.name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=fd))
        os.unlink(entry.name, dir_fd=fd)
