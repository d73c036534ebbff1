"""What rsync says: one item for each entry on its output, and the meaning of its complaints."""

import os
import re
import stat
from collections.abc import Iterator
from typing import NamedTuple

from scheduler.errors import BackupdError

# No name holds two slashes, so they part the name from the link target without doubt.
ITEM_OPTIONS = ("-ii", "--out-format=|%i|%C|%l|%U|%n//%L")

_KINDS = {
    stat.S_IFREG: b"f",
    stat.S_IFDIR: b"d",
    stat.S_IFLNK: b"L",
    stat.S_IFBLK: b"D",
    stat.S_IFCHR: b"D",
}
_ESCAPE = re.compile(rb"\\#([0-3][0-7]{2})")
_ROUTINE = re.compile(r"^$|^rsync (error|warning): some files|^IO error encountered|^skipping non-regular")
_VANISHED = re.compile(r"^(file|directory) has vanished|^rsync: \[sender\] link_stat .*\((2|20)\)$")
# A restore checks every entry itself, and makes again what rsync could not.
MENDED_BY_RESTORE = re.compile(r"has vanished|^rsync: \[sender\]|^rsync: \[generator\] (mknod|symlink)")
_UNREADABLE = re.compile(
    r"^rsync: \[sender\] (send_files failed to open|opendir|readdir|link_stat|readlink|get_xattr|get_acl)"
)
_DISCARDED = re.compile(r"^rsync: \[sender\] read errors mapping|failed verification -- update discarded")
_ATTRIBUTE = re.compile(r"^rsync: \[(receiver|generator)\] (rsync_xal_set|set_acl|chown|chgrp)\b")
_NAMED = re.compile(rb'"(.+?)"[ ,)]|\((.+), ACL_TYPE')
_DISK_FULL = re.compile(r"No space left on device|Disk quota exceeded")
_HINTS = {
    "Host key verification failed": "put the host's key into known_hosts, once you have checked it",
    "Permission denied (publickey": "check ssh_key, and authorized_keys at the far end",
    "SSH_ORIGINAL_COMMAND": "the far end no longer gives a shell: run `backupd init`",
    "auth failed": "check the user name and password_file",
    "password file must": "the password file must be yours, with mode 600",
    "Unknown module": "check the module's name against rsyncd.conf",
    "Could not resolve": "check the host's name",
    "Connection refused": "check that the server runs, and its port",
    "timed out": "check that the host is up and reachable",
    "not found": "install rsync at the far end",
    "Read-only file system": "check the disk: the kernel turns a failing filesystem read-only",
    "Permission denied": "check that this user may read and write there",
}


class TransferError(BackupdError):
    """A device or a remote source could not be read or written."""


class DiskFull(TransferError):
    pass


class Item(NamedTuple):
    action: bytes  # rsync's first letter: < or > sent, c created, h hard-linked, . left alone.
    kind: bytes  # f, d, L, D or S.
    path: bytes
    size: int
    uid: int
    hash: bytes | None
    leader: bytes | None  # The path that this is a further hard link to.
    target: bytes | None


class Complaints(NamedTuple):
    """What went wrong with single files in a transfer that was otherwise whole."""

    unreadable: list[str]
    discarded: list[str]  # rsync reports these as sent although the receiver threw them away.
    attributes: list[str]


def item_kind(file_type: int) -> bytes:
    return _KINDS.get(file_type, b"S")


def unescape(name: bytes) -> bytes:
    return _ESCAPE.sub(lambda match: bytes([int(match[1], 8)]), name) if b"\\#" in name else name


def parse_item(line: bytes) -> Item | None:
    if not line.startswith(b"|") or line.startswith(b"|*"):
        return None
    _, changes, digest, size, uid, rest = line.split(b"|", 5)
    name, _, link = rest.partition(b"//")
    if name == b".":
        return None
    return Item(
        action=changes[:1],
        kind=changes[1:2],
        path=b"/" + unescape(name),
        size=int(size),
        uid=int(uid) if uid.isdigit() else -1,
        hash=bytes.fromhex(digest.decode()) if len(digest.strip()) == 32 else None,
        leader=b"/" + unescape(link[4:]) if link.startswith(b" => ") else None,
        target=unescape(link[4:]) if link.startswith(b" -> ") else None,
    )


def paths_meant_by(complaint: str) -> Iterator[bytes]:
    """Guesses, longest first. The receiver names its temporary file, from a root that we do not know."""
    if match := _NAMED.search(os.fsencode(complaint)):
        *parents, name = unescape(match[1] or match[2]).strip(b"/").split(b"/")
        for start in range(len(parents) + 1):
            parent = b"/".join((b"", *parents[start:], b""))
            yield from (parent + it for it in (name, name[1:-7], name[:-7]))


def judge(action: str, exit_code: int, stderr: bytes, excused: re.Pattern[str] = _VANISHED) -> Complaints:
    """Raise unless every complaint is known to concern a single file."""
    lines = [os.fsdecode(line) for line in stderr.splitlines()]
    specific = [line for line in lines if not _ROUTINE.search(line) and not excused.search(line)]
    complaints = Complaints(
        *([line for line in specific if kind.search(line)] for kind in (_UNREADABLE, _DISCARDED, _ATTRIBUTE))
    )
    known = {line for group in complaints for line in group}
    unknown = [line for line in specific if line not in known]
    explained = known or any(map(excused.search, lines))
    if exit_code == 0 or (exit_code in (23, 24) and explained and not unknown):
        return complaints
    ending = f"was killed by signal {-exit_code}" if exit_code < 0 else f"exited with {exit_code}"
    raise failure(action, unknown or lines, f"rsync {ending}")


def failure(action: str, lines: list[str], ending: str) -> TransferError:
    text = "\n".join(lines)
    if _DISK_FULL.search(text):
        return DiskFull(f"cannot {action}: the disk is full", hint="free some space there, then retry")
    hint = next((hint for sign, hint in _HINTS.items() if sign in text), "")
    telling = [line.strip() for line in lines if line.strip("@ \r") and not line.startswith("rsync error")]
    if "Host key verification failed" in text:
        telling = ["the host's key is unknown or has changed"]
    cause = "; ".join(line[:400] for line in (telling or lines)[:2])
    return TransferError(
        f"cannot {action}: {cause} ({ending})" if cause else f"cannot {action}: {ending}", hint
    )
