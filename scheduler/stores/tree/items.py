"""What rsync says of each entry that it handles."""

import os
import re
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from scheduler.rsync.output import unescape

# No name holds two slashes, so they part the name from the link target without doubt.
ITEM_OPTIONS = ("-ii", "--out-format=|%i|%C|%l|%U|%n//%L")

_KINDS = {
    stat.S_IFREG: b"f",
    stat.S_IFDIR: b"d",
    stat.S_IFLNK: b"L",
    stat.S_IFBLK: b"D",
    stat.S_IFCHR: b"D",
}
_NAMED = re.compile(rb'"(.+?)"[ ,)]|\((.+), ACL_TYPE')


class Item(NamedTuple):
    action: bytes  # rsync's first letter: < or > sent, c created, h hard-linked, . left alone.
    kind: bytes  # f, d, L, D or S.
    path: bytes
    size: int
    uid: int
    hash: bytes | None
    leader: bytes | None  # The path that this is a further hard link to.
    target: bytes | None
    differences: bytes = b""  # rsync's letters for what differs, such as c for content and t for time.


OnItem = Callable[[Item], None]


def item_kind(file_type: int) -> bytes:
    return _KINDS.get(file_type, b"S")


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
        differences=changes[2:].strip(b" ."),
    )


def paths_meant_by(complaint: str) -> Iterator[bytes]:
    """Guesses, longest first. The receiver names its temporary file, from a root that we do not know."""
    if match := _NAMED.search(os.fsencode(complaint)):
        *parents, name = unescape(match[1] or match[2]).strip(b"/").split(b"/")
        for start in range(len(parents) + 1):
            parent = b"/".join((b"", *parents[start:], b""))
            yield from (parent + guess for guess in (name, name[1:-7], name[:-7]))
