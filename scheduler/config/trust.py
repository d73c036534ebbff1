"""Whoever can write root's config can run hooks as root, so nobody else may be able to."""

import os
import stat
from collections.abc import Iterator

from scheduler.errors import UsageError
from scheduler.text import printable

_MOST_LINKS = 40


def require_root_only(path: str) -> None:
    """Check the file, and each directory and symlink on the way to it."""
    # Inside a user namespace, what the real root owns shows under another number.
    owners = {0, os.stat("/").st_uid}
    for step, status in _steps(path):
        is_sticky_directory = stat.S_ISDIR(status.st_mode) and status.st_mode & stat.S_ISVTX
        if status.st_uid not in owners:
            cause = f"belongs to user {status.st_uid}"
            remedy = "chown -h root"
        elif status.st_mode & 0o022 and not stat.S_ISLNK(status.st_mode) and not is_sticky_directory:
            cause = "can be written by other users"
            remedy = "chmod go-w"
        else:
            continue
        from shlex import quote

        move = "keep the config in /etc/backupd"
        raise UsageError(
            f"refusing to use {printable(path)} as root: {'it' if step == path else printable(step)} {cause}",
            f"whoever can change the config can run commands as root; {move}"
            + ("" if stat.S_ISDIR(status.st_mode) else f", or run `{remedy} {printable(quote(step))}`"),
        )


def _steps(path: str) -> Iterator[tuple[str, os.stat_result]]:
    current = "/"
    links = 0
    remaining = path.split("/")[::-1]
    while remaining and links <= _MOST_LINKS:
        step = os.path.normpath(os.path.join(current, remaining.pop()))
        status = os.lstat(step)
        yield step, status
        if stat.S_ISLNK(status.st_mode):
            target = os.readlink(step)
            links += 1
            current = "/" if target.startswith("/") else current
            remaining += target.split("/")[::-1]
        else:
            current = step
