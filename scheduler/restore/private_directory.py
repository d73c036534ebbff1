"""The directory in the target in which a restore is staged. It outlasts an interruption."""

import errno
import fcntl
import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from scheduler.errors import BackupdError
from scheduler.restore.refusals import locking_flag
from scheduler.sources.staging import NOTE_NAME, STAGING_PREFIX
from scheduler.stores.parts import SMALLEST_RESUMED_BYTES, parts_directory
from scheduler.system.files import OPEN_DIRECTORY, make_writable, open_regular, remove_entry
from scheduler.system.process import held_until_children_end
from scheduler.text import printable

_NOTE = b"""\
A restore by backupd is under way here, or was interrupted. The same command goes on from where it stopped.
The files in here have not been checked. If no restore is running, you may delete this directory.
"""


class PrivateDirectory:
    def __init__(self, path: bytes, is_resumable: bool) -> None:
        self.path = path
        # One level down, since rsync gives its destination the mode of the tree's top.
        self.files = path + b"/files"
        self.is_resumable = is_resumable  # Once its files begin to move into place, it is not.

    def is_worth_keeping(self) -> bool:
        total = 0
        for parent, _, names in os.walk(self.path) if self.is_resumable else ():
            with suppress(OSError):
                total += sum(os.lstat(os.path.join(parent, name)).st_blocks * 512 for name in names)
            if total >= SMALLEST_RESUMED_BYTES:
                return True
        return False


@contextmanager
def private_directory(places: Sequence[bytes], paths: Sequence[bytes]) -> Iterator[PrivateDirectory]:
    """One in the first of these places that allows it. Raises the first refusal if none does.

    It may hold what an interrupted restore of the same paths has left, from whichever backup.
    """
    name = STAGING_PREFIX + hashlib.sha256(b"\0".join(sorted(paths))).hexdigest()[:16].encode()
    with ExitStack() as lock:
        private, is_kept = _make_in_first(places, name, lock), False
        try:
            for directory in (private.files, parts_directory(private.files)):
                os.makedirs(directory, exist_ok=True)
            yield private
        except (BackupdError, KeyboardInterrupt) as error:
            is_kept = private.is_worth_keeping()
            if is_kept and isinstance(error, BackupdError):
                note = f"The same command goes on from what is kept in {printable(private.path)}"
                error.hint = f"{error.hint}. {note}" if error.hint else note
            raise
        finally:
            if not is_kept:
                _remove_without_trace(private.path)


def _make_in_first(places: Sequence[bytes], name: bytes, lock: ExitStack) -> PrivateDirectory:
    refusals = []
    for place in places:
        if flag := locking_flag(place + b"/"):  # From an append-only directory it could never be removed.
            refusals.append(OSError(errno.EPERM, f"it is {flag}", place or b"/"))
            continue
        try:
            if _claim(path := place + b"/" + name, lock):
                return PrivateDirectory(path, is_resumable=True)
            return PrivateDirectory(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=place + b"/"), False)
        except OSError as error:
            refusals.append(OSError(error.errno, error.strerror, place or b"/"))
    raise refusals[0]


def _claim(path: bytes, lock: ExitStack) -> bool:
    """Make and lock it. False if another restore is using it, or if it is not one that we have made."""
    try:
        os.mkdir(path, 0o700)
        is_new = True
    except FileExistsError:
        is_new = False
    try:
        lock.callback(os.close, fd := os.open(path, OPEN_DIRECTORY))
        if is_new:
            with open(
                os.open(NOTE_NAME, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=fd), "wb"
            ) as note:
                note.write(_NOTE)
        elif not _is_ours(fd):
            return False
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if is_new and not isinstance(error, BlockingIOError):
            remove_entry(path)
        return False
    lock.enter_context(held_until_children_end(fd))
    return True


def _is_ours(fd: int) -> bool:
    """Whoever may write to the target can foresee the name, and can give it to any directory there."""
    found = os.fstat(fd)
    if found.st_uid != os.geteuid() or found.st_mode & 0o022:
        return False
    with open_regular(NOTE_NAME, fd) as note:
        return note.read(len(_NOTE) + 1) == _NOTE


def _remove_without_trace(private: bytes) -> None:
    """Its parent keeps the mode and the time that the restore has given it."""
    parent, name = os.path.split(private)
    fd = os.open(parent, OPEN_DIRECTORY)
    try:
        before = os.fstat(fd)
        with suppress(PermissionError):
            make_writable(fd)
        remove_entry(name, fd)
        with suppress(OSError):
            if os.fstat(fd).st_mode != before.st_mode:
                os.fchmod(fd, stat.S_IMODE(before.st_mode))
            os.utime(fd, ns=(before.st_atime_ns, before.st_mtime_ns))
    finally:
        os.close(fd)
