"""The meaning of rsync's error output."""

import os
import re
from typing import NamedTuple

from scheduler.errors import DiskFull, TransferError

MISSING = b"No such file or directory"
# The far end's login shell writes to the same stream, and may say anything. These are rsync's own lines.
_FROM_RSYNC = re.compile(
    r"^(rsync( error| warning)?: |@ERROR|\[(sender|receiver|generator|Receiver|server)\] "
    r"|ERROR: (daemon refused|Skipping|module is|destination must|rejecting)|could not make way|cannot delete"
    r"|(file|directory) has vanished|symlink has no referent|skipping (overly|symlink)|get_xattr_data"
    r"|(path|temporary filename) too long|filename overflows|invalid file mode|protocol version mismatch)"
    r"|rrsync( error)?: |failed verification|truncated on receiver|is impossible to set"
    r"|^too many errors to tell"
)
_WITHOUT_ROLE = re.compile(rb"^rsync: (?!\[)(?=.* \([0-9]+\)$)", re.MULTILINE)
_CONNECTION_LOST = re.compile(r"^rsync error|connection unexpectedly closed|\] ((read|write) error:|safe_)")
_ROUTINE = re.compile(r"^$|^rsync (error|warning): some files|^IO error encountered|^skipping non-regular")
_VANISHED = re.compile(r"^(file|directory) has vanished|^rsync: \[sender\] link_stat .*\((2|20)\)$")
# A restore checks every entry itself, and makes again what rsync could not.
MENDED_BY_RESTORE = re.compile(r"has vanished|^rsync: \[sender\]|^rsync: \[generator\] (mknod|symlink)")
# A pull cannot know the names beforehand. The group is the path that its mirror cannot hold.
NAME_TOO_LONG = re.compile(r'^rsync: \[(?:receiver|generator)\] [^"]*"(.*)".*: File name too long \(36\)$')
SURVIVED_BY_PULL = re.compile(f"{_VANISHED.pattern}|{NAME_TOO_LONG.pattern}")
# The filesystem or the far end has something against one entry: its name, its link's target or its size.
REFUSED_ENTRY = re.compile(
    r'^ERROR: daemon refused to receive \w+ "|^\*\*\* Skipping any contents'
    r"|^rsync: \[(?:receiver|generator)\] (?!rsync_xal|set_acl|chown|chgrp|failed to set)"
    r'[^"]*".*\((22|27|36|84)\)$'
)
SURVIVED_BY_BACKUP = re.compile(f"{_VANISHED.pattern}|{REFUSED_ENTRY.pattern}")
_UNREADABLE = re.compile(
    r"^rsync: \[sender\] (send_files failed to open|opendir|readdir|link_stat|readlink|get_xattr|get_acl)"
)
_DISCARDED = re.compile(
    r"^rsync: \[sender\] read errors mapping|failed verification -- update (discarded|retained)"
)
_ATTRIBUTE = re.compile(r"^rsync: \[(receiver|generator)\] (rsync_xal_set|set_acl|chown|chgrp)\b")
_LONGEST_CAUSE = 400
_TOO_OLD = "the far end's rsync or rrsync is too old for this: upgrade it to 3.2 or later"
_DISK_FULL = re.compile(r"No space left on device|Disk quota exceeded")
_HINTS = {
    "Host key verification failed": "put the host's key into known_hosts, once you have checked it",
    "Permission denied (publickey": "check ssh_key, and authorized_keys at the far end",
    "SSH_ORIGINAL_COMMAND": "the far end no longer gives a shell: run `backupd init`",
    "is your shell clean": "the far end's login scripts must print nothing on standard output",
    "unknown option": _TOO_OLD,
    "unknown checksum name": _TOO_OLD,
    "invalid rsync-command syntax": _TOO_OLD,
    "Another instance of rrsync": "rrsync serves one client at a time: retry when the other has ended",
    "max connections": "retry later, or raise `max connections` in rsyncd.conf",
    "auth failed": "check the user name and password_file",
    "password file must": "the password file must be yours, with mode 600",
    "Unknown module": "check the module's name against rsyncd.conf",
    "Could not resolve": "check the host's name",
    "Connection refused": "check that the server runs, and its port",
    "timed out": "check that the host is up and reachable",
    "rsync: not found": "install rsync at the far end",
    "rsync: command not found": "install rsync at the far end",
    "Read-only file system": "check the disk: the kernel turns a failing filesystem read-only",
    "Permission denied": "check that this user may read and write there",
}


class Complaints(NamedTuple):
    """What went wrong with single files in a transfer that was otherwise whole."""

    unreadable: list[str]
    discarded: list[str]  # rsync reports these as sent although the receiver threw them away.
    attributes: list[str]


def with_roles(stderr: bytes, far_role: str) -> bytes:
    """Before 3.2, rsync does not say which side failed. Ours does, so any such line is the far end's."""
    return _WITHOUT_ROLE.sub(f"rsync: [{far_role}] ".encode(), stderr)


def judge(action: str, exit_code: int, stderr: bytes, excused: re.Pattern[str] = _VANISHED) -> Complaints:
    """Raise unless every complaint is known to concern a single file."""
    lines = [os.fsdecode(line) for line in stderr.splitlines()]
    own = filter(_FROM_RSYNC.search, lines)
    specific = [line for line in own if not _ROUTINE.search(line) and not excused.search(line)]
    kinds = (_UNREADABLE, _DISCARDED, _ATTRIBUTE)
    complaints = Complaints(*([line for line in specific if kind.search(line)] for kind in kinds))
    known = {line for group in complaints for line in group}
    unknown = [line for line in specific if line not in known]
    explained = known or any(map(excused.search, lines))
    if exit_code == 0 or (exit_code in (23, 24) and explained and not unknown):
        return complaints
    ending = f"was killed by signal {-exit_code}" if exit_code < 0 else f"exited with {exit_code}"
    raise failure(action, unknown if exit_code in (23, 24) and unknown else lines, f"rsync {ending}")


def was_there(action: str, exit_code: int, stderr: bytes) -> bool:
    """False if the directory that was to be read does not exist. Any other failure is raised."""
    if exit_code != 0 and re.search(rb"(change_dir|link_stat|rrsync error).*" + MISSING, stderr):
        return False
    require_success(action, exit_code, stderr)
    return True


def require_success(action: str, exit_code: int, stderr: bytes) -> None:
    if exit_code != 0:
        raise failure(action, os.fsdecode(stderr).splitlines(), f"rsync exited with {exit_code}")


def failure(action: str, lines: list[str], ending: str) -> TransferError:
    telling = _telling_lines(lines)
    text = "\n".join(telling)
    if _DISK_FULL.search(text):
        return DiskFull(f"cannot {action}: the disk is full", hint="free some space there, then retry")
    hint = next((hint for sign, hint in _HINTS.items() if sign in text), "")
    if "Host key verification failed" in text:
        telling = ["the host's key is unknown or has changed"]
    cause = "; ".join(map(_shortened, telling[:2]))
    return TransferError(
        f"cannot {action}: {cause} ({ending})" if cause else f"cannot {action}: {ending}", hint
    )


def _telling_lines(lines: list[str]) -> list[str]:
    """The likeliest cause comes first. A login shell has its say before the program that failed."""
    lines = [line.strip() for line in lines if line.strip("@ \r")]
    own = [line for line in lines if _FROM_RSYNC.search(line)]
    causes = [line for line in own if not _CONNECTION_LOST.search(line)]
    others = [line for line in reversed(lines) if not _FROM_RSYNC.search(line)]
    return causes or others or own


def _shortened(line: str) -> str:
    """The cause stands at the end, after a path that may be long."""
    half = _LONGEST_CAUSE // 2
    return line if len(line) <= _LONGEST_CAUSE else f"{line[:half]}…{line[-half:]}"
