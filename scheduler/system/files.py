"""File operations that survive a power cut and never follow a symlink out of their tree."""

import hashlib
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO

import xxhash

OPEN_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


def open_regular(name: str | bytes, dir_fd: int | None = None) -> BinaryIO:
    """Open for reading, refusing a symlink, a FIFO or a device in the file's place."""
    return open(open_regular_fd(name, dir_fd), "rb")


def open_regular_fd(name: str | bytes, dir_fd: int | None) -> int:
    fd = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=dir_fd)
    if not stat.S_ISREG(os.fstat(fd).st_mode):
        os.close(fd)
        raise OSError(0, "not a regular file", name)
    return fd


def hash_file(
    name: bytes, algorithm: str, beat: Callable[[], None], dir_fd: int | None = None
) -> bytes | None:
    """As rsync would hash it. None if it cannot be read."""
    digest = hashlib.md5(usedforsecurity=False) if algorithm == "md5" else xxhash.xxh128()
    try:
        fd = open_regular_fd(name, dir_fd)  # A file object would cost as much as hashing a small file.
    except OSError:
        return None
    try:
        while chunk := os.read(fd, 1 << 17):
            digest.update(chunk)
            beat()
    except OSError:
        return None
    finally:
        os.close(fd)
    return digest.digest()


def hole_bytes(path: bytes) -> int:
    """The bytes of a file that are really holes. It may also take few blocks by being compressed."""
    total = 0
    with suppress(OSError), open_regular(path) as file:
        fd, offset = file.fileno(), 0
        size = os.fstat(fd).st_size
        while offset < size and (hole := os.lseek(fd, offset, os.SEEK_HOLE)) < size:
            try:
                offset = os.lseek(fd, hole, os.SEEK_DATA)
            except OSError:
                offset = size
            total += offset - hole
    return total


def replace_file(dir_fd: int, name: bytes, write: Callable[[BinaryIO], object]) -> None:
    """After any crash the name holds the old content or all of the new."""
    temporary = b"." + name + b".new"
    with suppress(FileNotFoundError):
        os.unlink(temporary, dir_fd=dir_fd)
    with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=dir_fd), "wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    os.rename(temporary, name, src_dir_fd=dir_fd, dst_dir_fd=dir_fd)
    os.fsync(dir_fd)


def sync_filesystem(fd: int) -> None:
    import ctypes

    if ctypes.CDLL(None, use_errno=True).syncfs(fd) != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def make_writable(dir_fd: int) -> None:
    """Let its owner change a read-only directory. Root needs no such help."""
    if os.geteuid() != 0 and (mode := os.fstat(dir_fd).st_mode) & 0o700 != 0o700:
        os.fchmod(dir_fd, stat.S_IMODE(mode) | 0o700)


def remove_entry(name: bytes, dir_fd: int | None = None, beat: Callable[[], None] = lambda: None) -> None:
    """Remove a file or a whole tree, read-only directories included. An absent one is no error."""
    try:
        os.unlink(name, dir_fd=dir_fd)
    except FileNotFoundError:
        pass
    except IsADirectoryError:
        if os.geteuid() != 0:
            os.chmod(name, 0o700, dir_fd=dir_fd)
        fd = os.open(name, OPEN_DIRECTORY, dir_fd=dir_fd)
        try:
            for child in os.listdir(fd):
                remove_entry(os.fsencode(child), fd, beat)
        finally:
            os.close(fd)
        os.rmdir(name, dir_fd=dir_fd)
    beat()


class Cursor:
    """Opens directories below a root one name at a time, so that no symlink can lead outside it."""

    def __init__(self, root_fd: int, create: bool = False) -> None:
        self._fds = [root_fd]
        self._names: list[bytes] = []
        self._path = b""
        self._create = create

    def open(self, path: bytes) -> int:
        """`path` is b"" or b"/a/b". The descriptor is valid until the next call."""
        if path == self._path:
            return self._fds[-1]
        names = path.split(b"/")[1:]
        while self._names != names[: len(self._names)]:
            self._leave()
        self._path = b"?"
        for name in names[len(self._names) :]:
            self._fds.append(self._enter(name))
            self._names.append(name)
        self._path = path
        return self._fds[-1]

    def _enter(self, name: bytes) -> int:
        if name in (b"", b".", b".."):
            raise OSError(0, "not a plain path", name)
        try:
            return os.open(name, OPEN_DIRECTORY, dir_fd=self._fds[-1])
        except FileNotFoundError:
            if not self._create:
                raise
        make_writable(self._fds[-1])
        with suppress(FileExistsError):  # Our second process may have made it meanwhile.
            os.mkdir(name, 0o700, dir_fd=self._fds[-1])
        return os.open(name, OPEN_DIRECTORY, dir_fd=self._fds[-1])

    def _leave(self) -> None:
        self._names.pop()
        os.close(self._fds.pop())

    def close(self) -> None:
        while self._names:
            self._leave()
        os.close(self._fds.pop())
