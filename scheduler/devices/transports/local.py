"""A device on this machine: system calls for everything but copying data."""

import errno
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial

from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.rsync_output import failure
from scheduler.formats.listing import Directory, Entry
from scheduler.system.files import (
    OPEN_DIRECTORY,
    Cursor,
    make_writable,
    open_regular,
    remove_entry,
    replace_file,
    sync_filesystem,
)
from scheduler.system.forking import Beat, map_in_two_processes
from scheduler.system.parallel import in_parallel, shares_of

_REMOVING_THREADS = 8  # Freeing blocks waits for the disk, above all on a mount with `discard`.
_DIRECTORIES_WORTH_SHARING = 1000
_NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class LocalTransport(Transport):
    _top_fd: int | None = None

    def top_names(self) -> list[str] | None:
        with self._explained("read"):
            try:
                return os.listdir(self._top())
            except FileNotFoundError:
                return None

    def create(self) -> None:
        with self._explained("create"):
            os.makedirs(self.device.location.path, exist_ok=True)
            with suppress(PermissionError):  # FAT has no modes; the trial run reports that.
                os.fchmod(self._top(), 0o700)

    def fetch(self, name: str, to: str) -> bool:
        parent, _, leaf = os.fsencode("/" + name).rpartition(b"/")
        with self._explained("read"):
            try:
                with self._cursor() as cursor:
                    source = open_regular(leaf, cursor.open(parent))
            except FileNotFoundError:
                return False
            with source, open(to, "wb") as copy:
                shutil.copyfileobj(source, copy)
        return True

    def existing(self, names: Sequence[str]) -> set[str]:
        found = set()
        for name in names:
            parent, _, leaf = os.fsencode("/" + name).rpartition(b"/")
            with suppress(OSError), self._cursor() as cursor:
                os.lstat(leaf or b".", dir_fd=cursor.open(parent))
                found.add(name)
        return found

    def store(self, name: str, source: str) -> None:
        parent, _, leaf = os.fsencode("/" + name).rpartition(b"/")
        with self._explained("write to"), self._cursor() as cursor, open(source, "rb") as content:
            replace_file(cursor.open(parent), leaf, lambda file: shutil.copyfileobj(content, file))

    def delete(self, name: str) -> None:
        self._remove([os.fsencode("/" + name)])

    def make_directories(self, name: str) -> None:
        with self._explained("write to"), self._cursor(create=True) as cursor:
            cursor.open(os.fsencode("/" + name))

    def remove_paths(self, tree: str, paths: Iterable[bytes]) -> None:
        top = os.fsencode("/" + tree)
        in_parallel(
            self._remove, shares_of((top + path for path in paths), _REMOVING_THREADS), _REMOVING_THREADS
        )

    def _remove(self, paths: Iterable[bytes]) -> None:
        with self._explained("delete on"), self._cursor() as cursor:
            for path in paths:
                parent, _, name = path.rpartition(b"/")
                try:
                    parent_fd = cursor.open(parent)
                except OSError as error:
                    if error.errno in _NOT_THERE:
                        continue
                    raise
                make_writable(parent_fd)
                remove_entry(name, parent_fd, self.pulse.beat)

    def can_link(self) -> bool:
        return True

    def link_paths(self, basis: str, tree: str, paths: Iterable[bytes]) -> list[bytes]:
        basis_top, top, failed = os.fsencode("/" + basis), os.fsencode("/" + tree), []
        with self._explained("write to"), self._cursor() as old, self._cursor(create=True) as new:
            for path in paths:
                parent, _, name = path.rpartition(b"/")
                try:
                    old_fd, new_fd = old.open(basis_top + parent), new.open(top + parent)
                    make_writable(new_fd)
                    os.link(name, name, src_dir_fd=old_fd, dst_dir_fd=new_fd, follow_symlinks=False)
                except OSError as error:
                    if error.errno not in (*_NOT_THERE, errno.EMLINK, errno.EEXIST, errno.EPERM):
                        raise
                    failed.append(path)
                self.pulse.beat(1)
        return failed

    def list_paths(self, tree: str, on_path: Callable[[bytes], None]) -> None:
        top, waiting = os.fsencode(self.rsync.url(tree)), [b""]
        with self._explained("read"):
            while waiting:
                parent = waiting.pop()
                self.pulse.beat()
                with suppress(PermissionError), os.scandir(top + parent) as entries:
                    for entry in entries:
                        on_path(path := parent + b"/" + entry.name)
                        if entry.is_dir(follow_symlinks=False):
                            waiting.append(path)

    def holds_exactly(self, tree: str, directories: list[Directory]) -> bool:
        check = partial(_holds_exactly, os.fsencode(self.rsync.url(tree)).rstrip(b"/"))
        if len(directories) < _DIRECTORIES_WORTH_SHARING:
            return check(directories, self.pulse.beat)
        return all(list(map_in_two_processes(check, directories, self.pulse)))

    def set_times(self, tree: str, directories: Iterable[Entry]) -> None:
        top = os.fsencode("/" + tree)
        with self._explained("write to"), self._cursor() as cursor:
            for entry in directories:
                os.utime(cursor.open(top + entry.path), ns=(entry.stat.mtime_ns,) * 2)

    def flush(self) -> None:
        with self._explained("flush"):
            sync_filesystem(self._top())

    def basis_path(self, basis: str) -> str:
        return self.rsync.url(basis)

    def free_bytes(self) -> int | None:
        space = os.fstatvfs(self._top())
        return space.f_bavail * space.f_frsize

    def close(self) -> None:
        if self._top_fd is not None:
            os.close(self._top_fd)
            self._top_fd = None

    def _top(self) -> int:
        """Kept open, so that the disk whose marker was read cannot be unmounted and swapped in mid-run."""
        if self._top_fd is None:
            self._top_fd = os.open(self.device.location.path, os.O_RDONLY | os.O_DIRECTORY)
        return self._top_fd

    def _cursor(self, create: bool = False) -> closing[Cursor]:
        return closing(Cursor(os.dup(self._top()), create))

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            name = os.fsdecode(error.filename) if isinstance(error.filename, str | bytes) else "the directory"
            raise failure(f"{action} {self.device.location}", [str(error.strerror)], f"at {name}") from error


def _holds_exactly(top: bytes, directories: Sequence[Directory], beat: Beat) -> bool:
    with suppress(OSError):
        for directory in directories:
            fd = os.open(top + directory.path, OPEN_DIRECTORY)
            try:
                found = os.listdir(fd)
            finally:
                os.close(fd)
            expected = set(os.fsdecode(directory.names).split("\0"))
            if len(found) != len(directory.marks) or not expected.issuperset(found):
                return False
        beat(0)
        return True
    return False
