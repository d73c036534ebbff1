"""Errors that a user can act on. The command line prints them without a traceback."""

from collections.abc import Iterable

GUARD_ALARM = "the guard has stopped all backups"


class BackupdError(Exception):
    """Something failed. The message names the action, the object and the cause."""

    exit_code = 1

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message)
        self.hint = hint


class UsageError(BackupdError):
    """The command line or the config is wrong."""

    exit_code = 2


class TransferError(BackupdError):
    """A device or a remote source could not be read or written."""


class DiskFull(TransferError):
    """A device has no room for what was to be written."""


class Busy(BackupdError):
    """Nothing is wrong, but it cannot be done yet, as when another process holds a lock."""


class Suspicious(BackupdError):
    """The sources look attacked."""

    def __init__(self, evidence: Iterable[str]) -> None:
        super().__init__(
            f"{GUARD_ALARM}: {' '.join(evidence)}",
            hint="nothing was overwritten. Look into it (`backupd diff`, `backupd bisect`); "
            "`backupd resume` accepts the sources as they are",
        )
