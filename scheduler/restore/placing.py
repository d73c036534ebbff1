"""Moves checked files from the staging directory to their places. It never deletes, or follows a symlink."""

import errno
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from scheduler.config.model import Location
from scheduler.devices.transports.rsync import Rsync
from scheduler.formats.listing import Entry, Listing
from scheduler.formats.marker import Keeps
from scheduler.system.files import OPEN_DIRECTORY, make_writable, remove_entry
from scheduler.system.pulse import Pulse

STAGING_PREFIX = b".backupd-restore-"


@dataclass
class Obstacles:
    files: list[bytes] = field(default_factory=list)  # These may be overwritten, if the user says so.
    immovable: list[bytes] = field(
        default_factory=list
    )  # A directory for a file, or a symlink for a directory.
    shared_directories: list[bytes] = field(default_factory=list)


def find_obstacles(listing: Listing, target: bytes) -> Obstacles:
    obstacles, waiting = Obstacles(), [b""] if os.path.isdir(target) else []
    while waiting:
        for entry in listing.directories[waiting.pop()].entries():
            try:
                found = os.lstat(target + entry.path).st_mode
            except FileNotFoundError:
                continue
            if entry.stat.is_directory and stat.S_ISDIR(found):
                waiting.append(entry.path)
                obstacles.shared_directories.append(entry.path)
            elif stat.S_ISDIR(found) or (entry.stat.is_directory and stat.S_ISLNK(found)):
                obstacles.immovable.append(entry.path)
            else:
                obstacles.files.append(entry.path)
    return obstacles


def staging_parent(listing: Listing, obstacles: Obstacles) -> bytes:
    """The deepest existing directory that all lies in: most likely on the filesystem where it must go."""
    path, shared = b"", set(obstacles.shared_directories)
    while len(names := listing.directories[path].name_list()) == 1 and path + b"/" + names[0] in shared:
        path += b"/" + names[0]
    return path


class Placer:
    def __init__(
        self,
        listing: Listing,
        keeps: Keeps,
        overwrite: bool,
        is_chosen: Callable[[bytes], bool],
        pulse: Pulse,
    ) -> None:
        self._keeps = keeps
        self._listing, self._overwrite, self._is_chosen, self._pulse = listing, overwrite, is_chosen, pulse

    def place(self, staging: bytes, target: bytes) -> None:
        self._pulse.step("moving files into place")
        with _opened(staging) as staging_fd, _opened(target + b"/") as target_fd:
            self._merge(b"", staging_fd, target_fd)

    def _merge(self, path: bytes, staging_fd: int, target_fd: int) -> None:
        make_writable(staging_fd)
        for entry in self._listing.directories[path].entries():
            self._pulse.beat()
            if _mode_of(entry.name, staging_fd) is None:
                continue  # Damaged, and left out.
            existing = _mode_of(entry.name, target_fd)
            if existing is not None and stat.S_ISDIR(existing) and entry.stat.is_directory:
                self._merge_directories(entry, staging_fd, target_fd)
            elif existing is None or self._overwrite:
                if existing is not None and entry.stat.is_directory:
                    os.unlink(entry.name, dir_fd=target_fd)
                self._move(entry, staging_fd, target_fd)
            else:
                raise FileExistsError(errno.EEXIST, "it appeared during the restore", entry.path)

    def _merge_directories(self, entry: Entry, staging_fd: int, target_fd: int) -> None:
        takes_attributes = self._overwrite and self._is_chosen(entry.path)
        with _opened(entry.name, staging_fd) as ours, _opened(entry.name, target_fd) as theirs:
            if takes_attributes:
                with suppress(PermissionError):
                    make_writable(theirs)
            self._merge(entry.path, ours, theirs)
            if takes_attributes:
                self._drop_newer_xattrs(ours, theirs)
                _copy_attributes(entry, ours, theirs)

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
            os.chmod(name, mode | 0o700, dir_fd=staging_fd)
        try:
            os.rename(name, name, src_dir_fd=staging_fd, dst_dir_fd=target_fd)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            self._move_across_filesystems(name, staging_fd, target_fd)
        if is_locked:
            with _opened(name, target_fd) as moved:
                os.fchmod(moved, mode)

    def _move_across_filesystems(self, name: bytes, staging_fd: int, target_fd: int) -> None:
        source, target = (os.readlink(b"/proc/self/fd/%d" % fd) for fd in (staging_fd, target_fd))
        landing = tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=target)
        try:
            rsync = Rsync(Location("local", os.fsdecode(target)), self._pulse)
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


def _copy_attributes(entry: Entry, staged_fd: int, target_fd: int) -> None:
    """As far as we may: what staging could not set has been reported already."""
    expected = entry.stat
    with suppress(OSError):
        os.fchown(target_fd, expected.uid, expected.gid)
    with suppress(OSError):
        for name in os.listxattr(staged_fd):
            os.setxattr(target_fd, name, os.getxattr(staged_fd, name))
    with suppress(OSError):
        os.fchmod(target_fd, stat.S_IMODE(expected.mode))
        os.utime(target_fd, ns=(expected.mtime_ns, expected.mtime_ns))
