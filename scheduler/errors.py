"""Errors that a user can act on. The command line prints them without a traceback."""

from collections.abc import Iterable


class BackupdError(Exception):
    """Something failed. The message names the action, the object and the cause."""

    exit_code = 1

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message)
        self.hint = hint


class UsageError(BackupdError):
    """The command line or the config is wrong."""

    exit_code = 2


class Suspicious(BackupdError):
    """The sources look attacked."""

    def __init__(self, evidence: Iterable[str]) -> None:
        super().__init__(
            "the guard has stopped all backups: " + "; ".join(evidence),
            hint="nothing was overwritten. Look into it (`backupd diff`, `backupd bisect`); "
            "`backupd resume` accepts the sources as they are",
        )
