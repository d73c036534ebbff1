"""Clears the locks that our own killed runs of restic have left, and no others."""

import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from scheduler.stores.restic.runner import Outcome, Restic

_REMEMBERED_S = 90 * 86400


class _Lock(Struct):
    hostname: str = ""
    pid: int = 0


def past_own_locks(restic: Restic, call: Callable[[], Outcome]) -> Outcome:
    outcome = call()
    return call() if outcome.is_locked_out and clear_own_locks(restic) else outcome


def clear_own_locks(restic: Restic) -> bool:
    """`restic unlock` takes every stale lock at once, so it runs only while all locks are ours."""
    ended = _ended_processes(restic)
    if not ended:
        return False
    listed = restic.run(["list", "locks", "--no-lock"])
    if listed.exit_code:
        return False
    for lock_id in listed.output.split():
        try:
            lock = msgspec.json.decode(restic.run(["cat", "lock", "--no-lock", lock_id]).output, type=_Lock)
        except msgspec.MsgspecError:
            return False
        if lock.hostname != socket.gethostname() or lock.pid not in ended.values():
            return False
    if restic.run(["unlock"]).exit_code:
        return False
    for path in ended:
        path.unlink(missing_ok=True)
    return True


def forget_old_processes(restic: Restic) -> None:
    """Most runs that failed have left no lock, and their notes would pile up."""
    for path in _ended_processes(restic):
        with suppress(OSError):
            if path.stat().st_mtime < time.time() - _REMEMBERED_S:
                path.unlink()


def _is_restic(pid: int) -> bool:
    """After a reboot, the number may be another program's."""
    with suppress(OSError):
        return b"restic" in Path(f"/proc/{pid}/cmdline").read_bytes()
    return False


def _ended_processes(restic: Restic) -> dict[Path, int]:
    ended = {}
    for path in Path(restic.process_directory).glob("*"):
        with suppress(OSError, ValueError):
            if not _is_restic(pid := int(path.read_text())):
                ended[path] = pid
    return ended
