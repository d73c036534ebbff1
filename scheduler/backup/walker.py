"""Reads directories, and decides which of them to enter."""

import copy
import os
import stat
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from scheduler.backup.exclude import compile_excludes
from scheduler.backup.findings import Trouble
from scheduler.backup.roots import Root
from scheduler.config.model import Config
from scheduler.errors import BackupdError
from scheduler.formats.layout import NOTE_NAME, PROBE_NAME
from scheduler.formats.listing import STAT, Directory, stat_of, stored_path
from scheduler.formats.marker import MARKER_NAME, MAX_MARKER_BYTES, TREE_NAMES, decode_marker
from scheduler.system.files import open_regular
from scheduler.system.forking import Beat

# Past these rsync fails as a whole: it reports a path and its link's target in 5,120 bytes.
_LONGEST_DIRECTORY_PATH = 2000
_LONGEST_PATH_AND_TARGET = 4800
_DEEPEST_DIRECTORY = 200
_MARKER = os.fsencode(MARKER_NAME)
_DEVICE_NAMES = set(map(os.fsencode, (MARKER_NAME, NOTE_NAME, PROBE_NAME, *TREE_NAMES, "lost+found")))
_KERNEL_FILESYSTEMS = frozenset(
    "proc sysfs devtmpfs devpts cgroup cgroup2 debugfs tracefs securityfs pstore bpf configfs "  # noqa: SIM905
    "fusectl mqueue hugetlbfs binfmt_misc efivarfs nsfs rpc_pipefs selinuxfs".split()
)


@dataclass
class Found:
    """In part of a source. It may travel between processes."""

    directories: list[Directory] = field(default_factory=list)  # Parents first.
    left_out: list[bytes] = field(default_factory=list)
    not_entered: list[bytes] = field(default_factory=list)
    mounts: list[bytes] = field(default_factory=list)
    troubles: list[tuple[Trouble, bytes, str | None]] = field(default_factory=list)
    hole_bytes: int = 0


class Walker:
    def __init__(self, config: Config, job_id: str, beat: Beat) -> None:
        self.found = Found()
        self._job_id, self._beat = job_id, beat
        self._cross_mounts = config.cross_mounts
        self._is_excluded = compile_excludes(config.exclude)
        self._devices = {
            stored_path(it.location.path) for it in config.devices if it.location.transport == "local"
        }
        self._state_directory = os.stat(config.state_dir) if os.path.isdir(config.state_dir) else None

    def walk(self, root: Root, tops: Sequence[bytes], beat: Beat) -> Found:
        """All at and below these directories, apart from what this walker has found itself."""
        walker, waiting = copy.copy(self), list(reversed(tops))
        walker.found, walker._beat = Found(), beat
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
            if not follow and _MARKER in names and self._is_own_device(fd, names):
                self.found.left_out.append(path)
                return []
            subdirectories = self._stat_entries(path, fd, names)
            filesystem = os.fstat(fd).st_dev if subdirectories else 0
        finally:
            os.close(fd)
        self._beat(len(names))
        return [it for it, found in reversed(subdirectories) if self._should_enter(it, found, filesystem)]

    def _stat_entries(self, path: bytes, fd: int, names: list[bytes]) -> list[tuple[bytes, os.stat_result]]:
        """The hot loop: it runs once for every file."""
        kept, stats, targets, subdirectories = [], bytearray(), {}, []
        lstat, pack, is_excluded, parent = os.lstat, STAT.pack, self._is_excluded, path + b"/"
        for name in names:
            try:
                it = lstat(name, dir_fd=fd)
                kind = it.st_mode & 0o170000
                if is_excluded and is_excluded(parent + name, kind == stat.S_IFDIR):
                    continue
                if kind == stat.S_IFREG:
                    size = it.st_size
                    stats += pack(
                        it.st_mode,
                        it.st_uid,
                        it.st_gid,
                        it.st_nlink,
                        size,
                        it.st_mtime_ns,
                        it.st_ctime_ns,
                        it.st_ino,
                    )
                    if size > 8192 and it.st_blocks * 512 < size - 4096:
                        self.found.hole_bytes += size - it.st_blocks * 512
                else:
                    if kind == stat.S_IFDIR:
                        subdirectories.append((parent + name, it))
                    elif kind == stat.S_IFLNK:
                        targets[name] = self._read_link(parent, name, fd)
                    stats += pack(*stat_of(it))
            except struct.error:  # A time beyond the year 2262.
                stats += pack(*stat_of(it))
            except OSError as error:
                self._note_unstatable(parent + name, error)
                continue
            kept.append(name)
        self.found.directories.append(Directory.of(path, kept, stats, targets or None))
        return subdirectories

    def _read_link(self, parent: bytes, name: bytes, fd: int) -> bytes:
        target = os.readlink(name, dir_fd=fd)
        if len(parent) + len(name) + len(target) > _LONGEST_PATH_AND_TARGET:
            self.found.left_out.append(parent + name)
            raise OSError(0, "its path and target are too long")
        return target

    def _note_unstatable(self, path: bytes, error: OSError) -> None:
        is_excluded = self._is_excluded and (self._is_excluded(path, True) or self._is_excluded(path, False))
        if not is_excluded and not isinstance(error, FileNotFoundError):
            self.found.troubles.append((Trouble.UNREADABLE, path, error.strerror))

    def _should_enter(self, path: bytes, found: os.stat_result, parent_filesystem: int) -> bool:
        if path in self._devices or (
            self._state_directory and os.path.samestat(found, self._state_directory)
        ):
            self.found.left_out.append(path)
            return False
        if found.st_dev == parent_filesystem:
            return True
        kind = _filesystem_type(found.st_dev)
        if self._cross_mounts and kind not in _KERNEL_FILESYSTEMS:
            self.found.mounts.append(path)
            return True
        self._store_empty(path, Trouble.OTHER_FILESYSTEM, kind)
        return False

    def _store_empty(self, path: bytes, trouble: Trouble, cause: str | None) -> None:
        self.found.directories.append(Directory.of(path, [], bytearray()))
        self.found.not_entered.append(path)
        self.found.troubles.append((trouble, path, cause))

    def _is_own_device(self, fd: int, names: list[bytes]) -> bool:
        """Finds a device that lies in a source under another name: a bind mount, or ssh to this host."""
        if not all(name in _DEVICE_NAMES or name.startswith(b"." + _MARKER) for name in names):
            return False  # Someone's own directory, with a copy of a marker in it.
        with suppress(OSError, BackupdError), open_regular(_MARKER, fd) as file:
            return decode_marker(file.read(MAX_MARKER_BYTES)).identity.job == self._job_id
        return False


def _filesystem_type(device_number: int) -> str | None:
    number = f"{os.major(device_number)}:{os.minor(device_number)}"
    with suppress(OSError), open("/proc/self/mountinfo", errors="replace") as mounts:
        for line in mounts:
            if line.split()[2] == number:
                return line.partition(" - ")[2].split()[0]
    return None
