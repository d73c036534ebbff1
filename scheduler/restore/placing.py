"""Moves checked files from the staging directory to their places. It never deletes."""

import errno
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from scheduler.config.model import Location
from scheduler.errors import TransferError
from scheduler.formats.listing import Entry, Listing
from scheduler.formats.marker import FilesystemFeatures
from scheduler.restore.obstacles import Obstacles
from scheduler.restore.refusals import why_not_replaced
from scheduler.restore.shortfall import Shortfall
from scheduler.rsync.runner import Rsync
from scheduler.sources.staging import STAGING_PREFIX
from scheduler.system.files import OPEN_DIRECTORY, Cursor, make_writable, remove_entry
from scheduler.system.watchdog import StallWatchdog


class Placer:
    """It replaces only the files among the obstacles, and follows only the symlinks that they allow."""

    def __init__(
        self,
        listing: Listing,
        keeps: FilesystemFeatures,
        obstacles: Obstacles,
        takes_attributes: Callable[[bytes], bool],
        shortfall: Shortfall,
        watchdog: StallWatchdog,
    ) -> None:
        self._keeps = keeps
        self._listing = listing
        self._obstacles = obstacles
        self._takes_attributes = takes_attributes
        self._shortfall = shortfall
        self._watchdog = watchdog

    def place(self, staging: bytes, target: bytes) -> None:
        """An entry that cannot be placed is named in the shortfall, and costs no other."""
        self._watchdog.step("moving files into place")
        with _opened(staging) as staging_fd, _opened(target + b"/") as target_fd:
            self._merge(b"", staging_fd, target_fd)

    def _merge(self, path: bytes, staging_fd: int, target_fd: int) -> None:
        make_writable(staging_fd)
        for entry in self._listing.directories[path].entries():
            self._watchdog.beat()
            if entry.path in self._shortfall.refused or entry.path in self._shortfall.damaged:
                continue
            try:
                self._place_entry(entry, staging_fd, target_fd)
            except OSError as error:
                self._shortfall.refused[entry.path] = why_not_replaced(entry.name, target_fd, error)
            except TransferError as error:
                self._shortfall.refused[entry.path] = str(error)

    def _place_entry(self, entry: Entry, staging_fd: int, target_fd: int) -> None:
        existing = _mode_of(entry.name, target_fd)
        if entry.path in self._obstacles.followed_links:
            # The link is not read again, since it may have been changed after it was judged.
            with closing(Cursor(os.open(b"/", OPEN_DIRECTORY))) as cursor:
                theirs = cursor.open(self._obstacles.shared_directories[entry.path])
                self._merge_directories(entry, staging_fd, theirs)
        elif existing is not None and stat.S_ISDIR(existing) and entry.stat.is_directory:
            with _opened(entry.name, target_fd) as theirs:
                self._merge_directories(entry, staging_fd, theirs)
        elif existing is None or entry.path in self._obstacles.files:
            if existing is not None and entry.stat.is_directory:
                os.unlink(entry.name, dir_fd=target_fd)
            self._move(entry, staging_fd, target_fd)
        else:
            raise FileExistsError(errno.EEXIST, "something else took its name during the restore")

    def _merge_directories(self, entry: Entry, staging_fd: int, theirs: int) -> None:
        takes_attributes = self._takes_attributes(entry.path)
        with _opened(entry.name, staging_fd) as ours:
            if takes_attributes:
                with suppress(OSError):
                    make_writable(theirs)
            self._merge(entry.path, ours, theirs)
            if takes_attributes:
                self._drop_newer_xattrs(ours, theirs)
                _copy_attributes(entry, ours, theirs)
                self._shortfall.attribute_failures += not _has_owner_and_mode(entry, theirs)

    def _drop_newer_xattrs(self, staged_fd: int, target_fd: int) -> None:
        """An intruder's ACL must not outlive the restore. Only kinds that the device keeps."""
        kinds = (*(["system.posix_acl"] * self._keeps.acls), *(["user."] * self._keeps.xattrs))
        with suppress(OSError):
            for name in set(os.listxattr(target_fd)).difference(os.listxattr(staged_fd)):
                if name.startswith(kinds):
                    os.removexattr(target_fd, name)

    def _move(self, entry: Entry, staging_fd: int, target_fd: int) -> None:
        name, mode = entry.name, stat.S_IMODE(entry.stat.mode)
        is_locked = entry.stat.is_directory and not mode & 0o200  # Moving one rewrites its "..".
        if is_locked:
            with suppress(OSError):
                os.chmod(name, mode | 0o700, dir_fd=staging_fd)
        try:
            os.rename(name, name, src_dir_fd=staging_fd, dst_dir_fd=target_fd)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            self._copy_across(name, staging_fd, target_fd)
        if is_locked:
            with suppress(OSError), _opened(name, target_fd) as moved:
                os.fchmod(moved, mode)

    def _copy_across(self, name: bytes, staging_fd: int, target_fd: int) -> None:
        """Even within one mount, a rename cannot enter a project quota or an encrypted folder."""
        source, target = (os.readlink(b"/proc/self/fd/%d" % fd) for fd in (staging_fd, target_fd))
        landing = tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=target)
        try:
            rsync = Rsync(Location("local", os.fsdecode(target)), self._watchdog)
            rsync.run(
                f"write to {rsync.location}",
                ["-aHAXS", "--numeric-ids", source + b"/" + name, landing + b"/"],
            )
            os.rename(landing + b"/" + name, name, dst_dir_fd=target_fd)
        finally:
            remove_entry(landing)


@contextmanager
def _opened(name: bytes, dir_fd: int | None = None) -> Iterator[int]:
    fd = os.open(name, OPEN_DIRECTORY, dir_fd=dir_fd)
    try:
        yield fd
    finally:
        os.close(fd)


def _mode_of(name: bytes, dir_fd: int) -> int | None:
    try:
        return os.lstat(name, dir_fd=dir_fd).st_mode
    except FileNotFoundError:
        return None


def _has_owner_and_mode(entry: Entry, fd: int) -> bool:
    found, expected = os.fstat(fd), entry.stat
    return (found.st_uid, found.st_gid, found.st_mode) == (expected.uid, expected.gid, expected.mode)


def _copy_attributes(entry: Entry, staged_fd: int, target_fd: int) -> None:
    """Each is tried, whether or not the others can be set."""
    expected = entry.stat
    with suppress(OSError):
        os.fchown(target_fd, expected.uid, expected.gid)
    with suppress(OSError):
        for name in os.listxattr(staged_fd):
            os.setxattr(target_fd, name, os.getxattr(staged_fd, name))
    with suppress(OSError):
        os.fchmod(target_fd, stat.S_IMODE(expected.mode))
        os.utime(target_fd, ns=(expected.mtime_ns, expected.mtime_ns))
