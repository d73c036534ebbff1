"""Brings files from a device into a private directory, and makes that directory match the manifest."""

import os
import stat
from collections.abc import Sequence
from contextlib import closing, suppress

from scheduler.formats.listing import Directory, Entry, Listing, parents_of, stored_path
from scheduler.restore.catalog import OpenBackup
from scheduler.restore.gathering import Gathering
from scheduler.restore.owners import Owners
from scheduler.restore.refusals import why_not_created
from scheduler.restore.shortfall import Shortfall
from scheduler.stores.damage import MISSING, OTHER_CONTENT
from scheduler.system.files import OPEN_DIRECTORY, Cursor, hash_file, make_writable, remove_entry

_CAPABILITIES = "security.capability"


class Staging:
    def __init__(
        self, opened: OpenBackup, listing: Listing, directory: bytes, owners: Owners, shortfall: Shortfall
    ) -> None:
        self._opened = opened
        self._listing = listing
        self._directory = directory
        self._owners = owners
        self._shortfall = shortfall
        self._watchdog = opened.store.watchdog
        self._gathering = Gathering(opened, listing, directory)
        self._refused = self._gathering.refused
        self._linked_inodes: set[int] = set()
        sources = map(stored_path, opened.manifest.header.sources)
        self._above_sources = {parent for source in sources for parent in parents_of(source)}

    def fill(self, paths: Sequence[bytes], skipping: Sequence[bytes]) -> None:
        """Afterwards each entry of the listing is either there and checked, or named in the shortfall."""
        self._gathering.fetch(paths, skipping)
        self._mend()
        self._shortfall.refused |= self._refused
        self._shortfall.separated += self._gathering.separated
        self._shortfall.attribute_failures += self._gathering.attribute_failures

    def _mend(self) -> None:
        """Check every entry, and put back from the manifest what the device could not keep."""
        self._watchdog.step("checking", len(self._listing))
        with closing(Cursor(os.open(self._directory, OPEN_DIRECTORY))) as cursor:
            for directory in self._gathering.directories():
                make_writable(fd := cursor.open(directory.path))
                self._remove_strays(directory, fd)
                for entry in directory.entries():
                    if entry.path not in self._refused:
                        self._mend_or_give_up(entry, fd)
                self._watchdog.beat(directory.count)
            # Children first, and only now: a directory's own mode may shut us out.
            for directory in reversed(list(self._gathering.directories())):
                if found := self._listing.find(directory.path):
                    fd = cursor.open(found.directory.path)
                    self._set_attributes(found, fd, os.lstat(found.name, dir_fd=fd))

    def _remove_strays(self, directory: Directory, fd: int) -> None:
        present, expected = set(map(os.fsencode, os.listdir(fd))), set(directory.name_list())
        for name in expected - present:
            with suppress(OSError):
                os.lstat(name, dir_fd=fd)
                # It answers to this name but is listed under another, so it may have landed on a neighbour.
                cause = "the filesystem there changes or confuses names like this"
                self._refused[directory.path + b"/" + name] = self._gathering.open_refusal = cause
                self._gathering.hash_matched.discard_directory(directory)
        for stray in present - expected:
            remove_entry(stray, fd)

    def _mend_or_give_up(self, entry: Entry, fd: int) -> None:
        try:
            self._mend_entry(entry, fd)
        except OSError as error:
            self._refused[entry.path] = why_not_created(entry, error)
            with suppress(OSError):
                remove_entry(entry.name, fd)

    def _mend_entry(self, entry: Entry, fd: int) -> None:
        expected = entry.stat
        try:
            found = os.lstat(entry.name, dir_fd=fd)
        except FileNotFoundError:
            found = None
        is_there = found is not None and stat.S_IFMT(found.st_mode) == expected.kind
        if expected.is_file and not (is_there and self._has_right_content(entry, fd)):
            remove_entry(entry.name, fd)
            if self._gathering.open_refusal:
                self._refused[entry.path] = self._gathering.open_refusal
            else:
                self._shortfall.damaged[entry.path] = OTHER_CONTENT if is_there else MISSING
            return
        if is_there and expected.kind == stat.S_IFLNK:
            is_there = os.readlink(entry.name, dir_fd=fd) == entry.target
        if found is None or not is_there:
            remove_entry(entry.name, fd)
            _create(entry, fd)
            found = os.lstat(entry.name, dir_fd=fd)
        if not expected.is_directory:
            self._set_attributes(entry, fd, found)

    def _has_right_content(self, entry: Entry, fd: int) -> bool:
        """A store may give no hash, as for the further names of a hard-linked file."""
        if entry in self._gathering.hash_matched:
            return True
        digest = hash_file(entry.name, self._opened.manifest.header.keeps.hash, self._watchdog.beat, fd)
        if digest is None:
            raise OSError(0, "it cannot be read back from the filesystem there")
        return digest == entry.hash

    def _set_attributes(self, entry: Entry, fd: int, found: os.stat_result) -> None:
        expected, name = entry.stat, entry.name
        is_other_owner = (found.st_uid, found.st_gid) != (expected.uid, expected.gid)
        mode = stat.S_IMODE(expected.mode)
        if is_other_owner:
            try:
                _change_owner(entry, fd)
            except (OSError, OverflowError):
                self._shortfall.attribute_failures += entry.path not in self._above_sources
                mode &= ~(stat.S_ISUID | stat.S_ISGID)  # They would grant our rights, not the owner's.
        try:
            if expected.kind != stat.S_IFLNK and (is_other_owner or stat.S_IMODE(found.st_mode) != mode):
                os.chmod(name, mode, dir_fd=fd)
            if self._is_first_name(found):
                self._owners.translate_acls(entry, fd)
            if found.st_mtime_ns != expected.mtime_ns:
                os.utime(name, ns=(found.st_atime_ns, expected.mtime_ns), dir_fd=fd, follow_symlinks=False)
        except OSError:
            self._shortfall.attribute_failures += 1

    def _is_first_name(self, found: os.stat_result) -> bool:
        if found.st_nlink == 1 or stat.S_ISDIR(found.st_mode):
            return True
        is_new = found.st_ino not in self._linked_inodes
        self._linked_inodes.add(found.st_ino)
        return is_new


def _create(entry: Entry, fd: int) -> None:
    expected = entry.stat
    if expected.is_directory:
        os.mkdir(entry.name, 0o700, dir_fd=fd)
    elif expected.kind == stat.S_IFLNK:
        os.symlink(entry.target or b"", entry.name, dir_fd=fd)
    else:
        os.mknod(entry.name, expected.kind | 0o600, expected.size & 0xFFFFFFFF, dir_fd=fd)


def _change_owner(entry: Entry, fd: int) -> None:
    """The kernel clears a program's capabilities when its owner changes, so they are put back."""
    path, capabilities = b"/proc/self/fd/%d/%s" % (fd, entry.name), None
    with suppress(OSError):
        capabilities = os.getxattr(path, _CAPABILITIES, follow_symlinks=False)
    os.chown(entry.name, entry.stat.uid, entry.stat.gid, dir_fd=fd, follow_symlinks=False)
    if capabilities:
        os.setxattr(path, _CAPABILITIES, capabilities, follow_symlinks=False)
