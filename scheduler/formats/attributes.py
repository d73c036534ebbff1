"""A digest of a file's ACLs and extended attributes, in three parts of four bytes.

The first covers the named users and groups of its ACLs, and the second its `user.` attributes. A device
either keeps those or is known not to, so they can be verified. The third covers every byte of every
attribute, and decides whether a stored copy may stand for a file.
"""

import errno
import os
import struct
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from xxhash import xxh32_digest

from scheduler.formats.marker import FilesystemFeatures

DIGEST_BYTES = 12
NO_ATTRIBUTES = bytes(DIGEST_BYTES)
UNKNOWN_ATTRIBUTES = b"\xff" * DIGEST_BYTES

NAMED_USER, NAMED_GROUP = 2, 8

_ACL_KINDS = ("system.posix_acl_access", "system.posix_acl_default")
_ACL_VERSION = struct.pack("<I", 2)
_ACL_ENTRY = struct.Struct("<HHI")


class Grant(NamedTuple):
    """One entry of an ACL."""

    tag: int
    permissions: int
    number: int  # The uid or gid, if the tag is NAMED_USER or NAMED_GROUP.


def read_attribute_digest(path: bytes) -> bytes:
    """A symlink is not followed. Gives UNKNOWN_ATTRIBUTES if they cannot be read."""
    try:
        if not (names := os.listxattr(path, follow_symlinks=False)):
            return NO_ATTRIBUTES
        values = [(name, os.getxattr(path, name, follow_symlinks=False)) for name in sorted(names)]
    except OSError as error:
        return NO_ATTRIBUTES if error.errno == errno.ENOTSUP else UNKNOWN_ATTRIBUTES
    acls = [
        (name, struct.pack("<HHI", *grant))
        for name, value in values
        if name.startswith("system.posix_acl_")
        for grant in sorted(_ACL_ENTRY.iter_unpack(value[4:]))
        if grant[0] in (NAMED_USER, NAMED_GROUP)
    ]
    users = [pair for pair in values if pair[0].startswith("user.") and not pair[0].startswith("user.rsync.")]
    return _digest(acls) + _digest(users) + _digest(values)


def verifiable_part(digest: bytes, keeps: FilesystemFeatures) -> bytes:
    return (digest[:4] if keeps.acls else b"") + (digest[4:8] if keeps.xattrs else b"")


def has_named_grants(digest: bytes) -> bool:
    """Whether the file's ACLs may name a user or a group."""
    return any(digest[:4])


def read_acls(path: bytes) -> dict[str, list[Grant]]:
    """Those that can be read, by the name of their attribute. A symlink is not followed."""
    acls = {}
    for kind in _ACL_KINDS:
        with suppress(OSError):
            value = os.getxattr(path, kind, follow_symlinks=False)
            acls[kind] = list(map(Grant._make, _ACL_ENTRY.iter_unpack(value[len(_ACL_VERSION) :])))
    return acls


def write_acl(path: bytes, kind: str, grants: Iterable[Grant]) -> None:
    ordered = sorted(grants, key=lambda grant: (grant.tag, grant.number))
    value = _ACL_VERSION + b"".join(_ACL_ENTRY.pack(*grant) for grant in ordered)
    os.setxattr(path, kind, value, follow_symlinks=False)


def _digest(pairs: list[tuple[str, bytes]]) -> bytes:
    framed = (b"%s\0%d\0%s" % (os.fsencode(name), len(value), value) for name, value in pairs)
    return xxh32_digest(b"".join(framed)) if pairs else bytes(4)
