"""Who may write, by flock: the kernel lets go when a process dies."""

import fcntl
import os
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress

from scheduler.errors import Busy

WRITER, DAEMON = "writer.lock", "daemon.lock"
VERIFICATION = "verification"  # Each verification is also a reader of this, which is no backup's id.

_GRACE_S = 1.0  # Outlasts a look by `is_locked`, and the children of a holder that was just killed.


@contextmanager
def exclusive(directory: str, name: str, on_wait: Callable[[str], None] | None = None) -> Iterator[None]:
    """With `on_wait`, tell it who holds the lock and wait; without, raise Busy."""
    from scheduler.system.process import held_until_children_end

    fd = _open(directory, name)
    try:
        _acquire(fd, "another daemon" if name == DAEMON else "another backupd", on_wait)
        os.ftruncate(fd, 0)
        with suppress(OSError):  # Only for messages: a full disk must not stop us here.
            os.pwrite(fd, str(os.getpid()).encode(), 0)
        with held_until_children_end(fd):
            yield
    finally:
        fcntl.flock(fd, fcntl.LOCK_UN)
        os.close(fd)


def _acquire(fd: int, rival: str, on_wait: Callable[[str], None] | None) -> None:
    deadline, told = time.monotonic() + _GRACE_S, False
    while not _try_lock(fd, fcntl.LOCK_EX):
        if time.monotonic() > deadline and not told:
            pid = os.pread(fd, 20, 0).decode(errors="replace")
            message = f"{rival} (process {pid}) is working on this job"
            if on_wait is None:
                raise Busy(message, hint="`backupd status` shows what it is doing")
            on_wait(message)
            told = True
        time.sleep(0.02)


def is_locked(directory: str, name: str) -> bool:
    return _is_refused(directory, name, fcntl.LOCK_SH)


@contextmanager
def reading(directory: str, backup_id: str) -> Iterator[None]:
    """Ask the job's writer to keep a backup, even at a far end that cannot lock. This never waits."""
    with ExitStack() as stack:
        with suppress(OSError):
            if os.path.isdir(directory):
                stack.callback(os.close, fd := _open(directory, _reader_lock(backup_id)))
                _try_lock(fd, fcntl.LOCK_SH)
        yield


def is_being_read(directory: str, backup_id: str) -> bool:
    return _is_refused(directory, _reader_lock(backup_id), fcntl.LOCK_EX)


def remove_reader_locks(directory: str, kept_ids: Collection[str]) -> None:
    """Remove the lock files of all other backups, which are gone."""
    kept = set(map(_reader_lock, (*kept_ids, VERIFICATION)))
    for name in os.listdir(directory):
        if name.startswith("reader-") and name not in kept:
            with suppress(FileNotFoundError):
                os.unlink(os.path.join(directory, name))


def _reader_lock(backup_id: str) -> str:
    return f"reader-{backup_id}.lock"


def _is_refused(directory: str, name: str, operation: int) -> bool:
    try:
        with open(os.path.join(directory, name), "rb") as file:
            return not _try_lock(file.fileno(), operation)
    except FileNotFoundError:
        return False


def _open(directory: str, name: str) -> int:
    os.makedirs(directory, mode=0o700, exist_ok=True)
    return os.open(os.path.join(directory, name), os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)


def _try_lock(fd: int, operation: int) -> bool:
    try:
        fcntl.flock(fd, operation | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
