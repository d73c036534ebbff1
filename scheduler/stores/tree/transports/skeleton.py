"""Throwaway directories on this machine, from which rsync is made to change a far end that has no shell."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

_IN_MEMORY = "/dev/shm"  # On a disk, a thousand empty directories are slow to make and remove.


@contextmanager
def skeleton(*directories: str, in_memory: bool = False) -> Iterator[str]:
    """Yield the path, with a closing slash, of a new directory that holds these empty ones."""
    parent = _IN_MEMORY if in_memory and os.access(_IN_MEMORY, os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="backupd-", dir=parent) as top:
        for directory in directories:
            os.makedirs(os.path.join(top, directory), mode=0o700, exist_ok=True)
        yield top + "/"


def make_placeholder(path: bytes, size: int) -> None:
    """A file that has the right size and takes no space, which `--size-only` accepts for the real one."""
    flags = os.O_WRONLY | os.O_CREAT
    try:
        fd = os.open(path, flags, 0o600)
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path))
        fd = os.open(path, flags, 0o600)
    try:
        os.ftruncate(fd, size)
    finally:
        os.close(fd)
