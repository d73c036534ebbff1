"""Reads directories, and decides which of them to enter."""

import copy
import os
import stat
import struct
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from scheduler.config.model import Config
from scheduler.findings import Trouble
from scheduler.formats.listing import STAT, Directory, is_within, stat_of
from scheduler.sources.choosing import Chooser, EntryTest, Omissions
from scheduler.sources.ctimes import COARSE_STEP_NS, RECENT_NS, protect_mapped_pages
from scheduler.sources.roots import Root
from scheduler.sources.staging import is_staging
from scheduler.system.forking import Beat
from scheduler.system.mount_points import filesystem_type

# Past these rsync fails as a whole: it reports a path and its link's target in 5,120 bytes.
_LONGEST_DIRECTORY_PATH = 2000
_LONGEST_PATH_AND_TARGET = 4800
_DEEPEST_DIRECTORY = 200
_KERNEL_FILESYSTEMS = frozenset(
    "proc sysfs devtmpfs devpts cgroup cgroup2 debugfs tracefs securityfs pstore bpf configfs "  # noqa: SIM905
    "fusectl mqueue hugetlbfs binfmt_misc efivarfs nsfs rpc_pipefs selinuxfs".split()
)


@dataclass(frozen=True)
class OwnPlaces:
    """The directories into which the job itself writes, and which a scan must leave out."""

    paths: Collection[bytes]
    recognise: Callable[[int, list[bytes]], bool]  # Given an open directory and its names.


@dataclass
class Found:
    """What was found in part of a source. It may travel between processes."""

    directories: list[Directory] = field(default_factory=list)  # Parents first.
    left_out: list[bytes] = field(default_factory=list)
    not_entered: list[bytes] = field(default_factory=list)
    omissions: Omissions = field(default_factory=Omissions)
    mounts: dict[bytes, os.stat_result] = field(default_factory=dict)
    coarse_directories: set[bytes] = field(default_factory=set)  # Their entries have coarse ctimes.
    timeless_directories: set[bytes] = field(default_factory=set)  # Some entry has a ctime of zero.
    troubles: list[tuple[Trouble, bytes, str | None]] = field(default_factory=list)


class Walker:
    def __init__(self, config: Config, chooser: Chooser, own_places: OwnPlaces, beat: Beat) -> None:
        self.found = Found()
        self.chooser = chooser
        self._own_places = own_places
        self._own_paths = (*own_places.paths, os.fsencode(config.state_dir))
        self._beat = beat
        self._cross_mounts = config.cross_mounts
        self._state_directory = os.stat(config.state_dir) if os.path.isdir(config.state_dir) else None

    @cached_property
    def _real_own_places(self) -> list[bytes]:
        return [os.path.realpath(path) for path in self._own_paths]

    def afresh(self) -> "Walker":
        """One like this, which has found nothing yet."""
        walker = copy.copy(self)
        walker.found = Found()
        return walker

    def walk(self, root: Root, tops: Sequence[bytes], beat: Beat) -> Found:
        """All at and below these directories, apart from what this walker has found itself."""
        walker = self.afresh()
        walker._beat = beat
        waiting = list(reversed(tops))
        while waiting:
            waiting += walker.try_to_read(root, waiting.pop())
        return walker.found

    def try_to_read(self, root: Root, path: bytes) -> list[bytes]:
        try:
            return self.read(root, path)
        except OSError as error:
            has_vanished = isinstance(error, FileNotFoundError | NotADirectoryError)
            self._store_empty(path, Trouble.VANISHED if has_vanished else Trouble.UNREADABLE, error.strerror)
            return []

    def read(self, root: Root, path: bytes, follow: bool = False) -> list[bytes]:
        """List one directory. Return the subdirectories to read, the first one last."""
        if len(root.prefix + path) > _LONGEST_DIRECTORY_PATH or path.count(b"/") > _DEEPEST_DIRECTORY:
            raise OSError(0, "nested too deeply")
        live = root.prefix + path + b"/"
        fd = os.open(live if follow else live[:-1], os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            names = sorted(os.listdir(live))
            if not follow and (self._own_places.recognise(fd, names) or is_staging(path, names)):
                self._leave_out_own_place(path)
                return []
            omissions = self.found.omissions
            choice = self.chooser.choice_for(path, fd, names, follow and not root.glob, omissions)
            directory, subdirectories = self._stat_entries(path, fd, names, choice.is_left_out)
            if choice.size_limit:
                directory = self.chooser.without_oversized(directory, choice.size_limit, omissions)
            self.found.directories.append(directory)
            filesystem = os.fstat(fd).st_dev if subdirectories else 0
        finally:
            os.close(fd)
        self._beat(len(names))
        return [
            below for below, found in reversed(subdirectories) if self._should_enter(below, found, filesystem)
        ]

    def read_files(self, path: bytes, names: list[bytes]) -> Directory:
        """Only these sorted names of a local directory, less any that has become a directory."""
        fd = os.open(path + b"/", os.O_PATH | os.O_DIRECTORY)
        try:
            self._beat(len(names))
            directory, subdirectories = self._stat_entries(path, fd, names, None)
        finally:
            os.close(fd)
        unwanted = dict(subdirectories)
        return directory.without(entry.index for entry in directory.entries() if entry.path in unwanted)

    def names_in(self, path: bytes) -> list[bytes]:
        names = sorted(os.listdir(path + b"/"))
        self._beat(0)
        return names

    def may_be_source(self, path: bytes) -> bool:
        """Whether a glob may match this local directory, which it may not if it is ours or the kernel's."""
        found = os.stat(path)
        self._beat(0)
        real = os.path.realpath(path)
        if self._is_own_place(path, found) or any(is_within(real, own) for own in self._real_own_places):
            return False
        is_mount = found.st_dev != os.stat(os.path.dirname(path)).st_dev
        if is_mount and (kind := filesystem_type(found.st_dev)) in _KERNEL_FILESYSTEMS:
            self.found.troubles.append((Trouble.OTHER_FILESYSTEM, path, kind))
            return False
        fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            return not self._own_places.recognise(fd, self.names_in(path))
        finally:
            os.close(fd)

    def _stat_entries(
        self, path: bytes, fd: int, names: list[bytes], is_excluded: EntryTest | None
    ) -> tuple[Directory, list[tuple[bytes, os.stat_result]]]:
        """The hot loop: it runs once for every file."""
        kept, stats, targets, holes, subdirectories = [], bytearray(), {}, {}, []
        lstat, pack, parent = os.lstat, STAT.pack, path + b"/"
        recent_ns = time.time_ns() - RECENT_NS
        for name in names:
            try:
                found = lstat(name, dir_fd=fd)
                kind = found.st_mode & 0o170000
                if is_excluded and is_excluded(parent + name, kind == stat.S_IFDIR):
                    continue
                if kind == stat.S_IFREG:
                    size = found.st_size
                    stats += pack(
                        found.st_mode,
                        found.st_uid,
                        found.st_gid,
                        found.st_nlink,
                        size,
                        found.st_mtime_ns,
                        found.st_ctime_ns,
                        found.st_ino,
                    )
                    if size > 8192 and found.st_blocks * 512 < size - 4096:
                        holes[name] = size - found.st_blocks * 512
                    if found.st_mtime_ns > recent_ns and size:
                        protect_mapped_pages(name, fd)
                else:
                    if kind == stat.S_IFDIR:
                        subdirectories.append((parent + name, found))
                    elif kind == stat.S_IFLNK:
                        targets[name] = self._read_link(parent, name, fd)
                    stats += pack(*stat_of(found))
                if not found.st_ctime_ns % COARSE_STEP_NS:
                    self.found.coarse_directories.add(path)
                    if not found.st_ctime_ns:
                        self.found.timeless_directories.add(path)
            except struct.error:  # A time beyond the year 2262.
                stats += pack(*stat_of(found))
            except OSError as error:
                self._note_unstatable(parent + name, error, is_excluded)
                continue
            kept.append(name)
        return Directory.of(path, kept, stats, targets or None, holes or None), subdirectories

    def _read_link(self, parent: bytes, name: bytes, fd: int) -> bytes:
        target = os.readlink(name, dir_fd=fd)
        if len(parent) + len(name) + len(target) > _LONGEST_PATH_AND_TARGET:
            self.found.left_out.append(parent + name)
            raise OSError(0, "its path and target are too long")
        return target

    def _note_unstatable(self, path: bytes, error: OSError, is_excluded: EntryTest | None) -> None:
        is_unwanted = is_excluded and (is_excluded(path, True) or is_excluded(path, False))
        if not is_unwanted and not isinstance(error, FileNotFoundError):
            self.found.troubles.append((Trouble.UNREADABLE, path, error.strerror))

    def _is_own_place(self, path: bytes, found: os.stat_result) -> bool:
        state = self._state_directory
        return path in self._own_places.paths or (state is not None and os.path.samestat(found, state))

    def _leave_out_own_place(self, path: bytes) -> None:
        self.found.left_out.append(path)
        self.found.omissions.own_places.append(path)

    def _should_enter(self, path: bytes, found: os.stat_result, parent_filesystem: int) -> bool:
        if self._is_own_place(path, found):
            self._leave_out_own_place(path)
            return False
        if found.st_dev == parent_filesystem:
            return True
        kind = filesystem_type(found.st_dev)
        if self._cross_mounts and kind not in _KERNEL_FILESYSTEMS:
            self.found.mounts[path] = found
            return True
        self._store_empty(path, Trouble.OTHER_FILESYSTEM, kind)
        return False

    def _store_empty(self, path: bytes, trouble: Trouble, cause: str | None) -> None:
        self.found.directories.append(Directory.of(path, [], bytearray()))
        self.found.not_entered.append(path)
        self.found.troubles.append((trouble, path, cause))
