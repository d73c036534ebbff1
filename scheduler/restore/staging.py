"""Brings files from a device into a private directory, and makes that directory match the manifest."""

import os
import stat
from collections.abc import Sequence
from contextlib import closing

from scheduler.devices.transports.rsync import literal_pattern, preserving_options
from scheduler.devices.transports.rsync_output import MENDED_BY_RESTORE, Item, judge
from scheduler.formats.listing import Entry, Listing, parents_of, stored_path
from scheduler.restore.catalog import OpenBackup
from scheduler.restore.verify import Damage
from scheduler.system.files import OPEN_DIRECTORY, Cursor, hash_file, make_writable, remove_entry

DAMAGED = 1
_HASH_MATCHED = 2


class Staging:
    def __init__(self, opened: OpenBackup, listing: Listing, directory: bytes) -> None:
        self.damage = Damage()
        self.warnings: list[str] = []
        self._opened, self._listing, self._directory = opened, listing, directory
        self._pulse = opened.transport.pulse
        self._attribute_failures = 0
        self._above_sources = {
            it for path in opened.manifest.header.sources for it in parents_of(stored_path(path))
        }

    def fetch(self, paths: Sequence[bytes]) -> None:
        transport, header = self._opened.transport, self._opened.manifest.header
        self._listing.set_marks(0)
        self._pulse.step("restoring", len(self._listing))
        arguments: list[str | bytes] = [
            "-r",
            *preserving_options(header.keeps, header.sparse),
            *_selecting(paths),
        ]
        arguments += ["--chmod=Du+rwx", transport.rsync.url(self._opened.tree), self._directory + b"/"]
        outcome = transport.rsync.attempt_items(arguments, self._on_item)
        complaints = judge(f"restore from {transport.device.location}", *outcome, MENDED_BY_RESTORE)
        self._attribute_failures += len(complaints.attributes)

    def mend(self) -> None:
        """Check every entry, and put back from the manifest what the device could not keep."""
        self._pulse.step("checking", len(self._listing))
        with closing(Cursor(os.open(self._directory, OPEN_DIRECTORY))) as cursor:
            for directory in self._listing.directories.values():
                make_writable(fd := cursor.open(directory.path))
                for stray in set(map(os.fsencode, os.listdir(fd))).difference(directory.name_list()):
                    remove_entry(stray, fd)
                for entry in directory.entries():
                    self._mend_entry(entry, fd)
                self._pulse.beat(len(directory.marks))
            # Children first, and only now: a directory's own mode may shut us out.
            for path in reversed(self._listing.directories):
                if found := self._listing.find(path):
                    fd = cursor.open(found.directory.path)
                    self._set_attributes(found, fd, os.lstat(found.name, dir_fd=fd))
        if self._attribute_failures:
            self.warnings.append(
                f"{self._attribute_failures:,} owners or attributes could not be set: "
                "that takes root, and a filesystem that holds them"
            )

    def _on_item(self, item: Item) -> None:
        self._pulse.beat(1)
        if item.hash and (entry := self._listing.find(item.path)):
            entry.mark = _HASH_MATCHED if item.hash == entry.hash else 0

    def _mend_entry(self, entry: Entry, fd: int) -> None:
        expected = entry.stat
        try:
            found = os.lstat(entry.name, dir_fd=fd)
        except FileNotFoundError:
            found = None
        is_there = found is not None and stat.S_IFMT(found.st_mode) == expected.kind
        if expected.is_file and not (is_there and (entry.mark or self._hash_of(entry, fd) == entry.hash)):
            remove_entry(entry.name, fd)
            entry.mark = DAMAGED
            self.damage.add(entry.path, "content differs" if is_there else "missing")
            return
        if is_there and expected.kind == stat.S_IFLNK:
            is_there = os.readlink(entry.name, dir_fd=fd) == entry.target
        if found is None or not is_there:
            remove_entry(entry.name, fd)
            if not self._create(entry, fd):
                return
            found = os.lstat(entry.name, dir_fd=fd)
        if not expected.is_directory:
            self._set_attributes(entry, fd, found)

    def _hash_of(self, entry: Entry, fd: int) -> bytes | None:
        """For what rsync gave no hash: the further names of a hard-linked file."""
        return hash_file(entry.name, self._opened.manifest.header.keeps.hash, self._pulse.beat, fd)

    def _create(self, entry: Entry, fd: int) -> bool:
        expected = entry.stat
        if expected.is_directory:
            os.mkdir(entry.name, 0o700, dir_fd=fd)
            return True
        try:
            if expected.kind == stat.S_IFLNK:
                os.symlink(entry.target or b"", entry.name, dir_fd=fd)
            else:
                os.mknod(entry.name, expected.kind | 0o600, expected.size & 0xFFFFFFFF, dir_fd=fd)
        except OSError as error:
            self.warnings.append(f"could not create {os.fsdecode(entry.path)}: {error.strerror}")
            return False
        return True

    def _set_attributes(self, entry: Entry, fd: int, found: os.stat_result) -> None:
        expected, name = entry.stat, entry.name
        is_other_owner = (found.st_uid, found.st_gid) != (expected.uid, expected.gid)
        mode = stat.S_IMODE(expected.mode)
        if is_other_owner:
            try:
                os.chown(name, expected.uid, expected.gid, dir_fd=fd, follow_symlinks=False)
            except (OSError, OverflowError):
                self._attribute_failures += entry.path not in self._above_sources
                mode &= ~(stat.S_ISUID | stat.S_ISGID)  # They would grant our rights, not the owner's.
        try:
            if expected.kind != stat.S_IFLNK and (is_other_owner or stat.S_IMODE(found.st_mode) != mode):
                os.chmod(name, mode, dir_fd=fd)
            if found.st_mtime_ns != expected.mtime_ns:
                os.utime(name, ns=(found.st_atime_ns, expected.mtime_ns), dir_fd=fd, follow_symlinks=False)
        except OSError:
            self._attribute_failures += 1


def _selecting(paths: Sequence[bytes]) -> list[bytes]:
    """As filter rules: with --files-from, rsync's recursion takes half as long again."""
    if paths == [b""]:
        return []
    ways = {it for path in paths for it in (path, *parents_of(path))}
    wanted = [*map(literal_pattern, sorted(ways)), *(literal_pattern(path, b"/**") for path in paths)]
    return [*(b"--filter=+ " + pattern for pattern in wanted), b"--exclude=*"]
