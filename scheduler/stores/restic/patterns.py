"""Patterns by which restic leaves out exactly what the scan has left out.

They are derived from the scan's result and not from the config's rules, which restic would read differently.
restic tries each pattern on each file, so one wildcard stands for many names wherever that is exact.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from scheduler.formats.listing import Listing


def literal(text: bytes) -> bytes:
    return re.sub(rb"[\\*?\[\]!]", rb"\\\g<0>", text)


def exclusions(listing: Listing, unwanted: Sequence[bytes], base: bytes) -> list[bytes]:
    """Patterns that match each unwanted path, and no listed one, when all lie below `base`."""
    suffixes = {_suffix(path) for path in unwanted} - {b""}
    counts = Counter(path.rpartition(b"/")[2] for path in unwanted)
    names = {name for name, count in counts.items() if count > 1}
    for name in _wanted_names(listing, base) if unwanted else ():
        names.discard(name)
        suffixes.discard(_suffix(name))
    patterns: dict[bytes, None] = {}
    suffixes_in: dict[bytes, set[bytes]] = {}
    for path in unwanted:
        (parent, _, name), suffix = path.rpartition(b"/"), _suffix(path)
        if parent not in suffixes_in:
            suffixes_in = {parent: {b"", *map(_suffix, listing.directories[parent].name_list())}}
        if suffix in suffixes:
            patterns[b"*" + literal(suffix)] = None
        elif name in names:
            patterns[literal(name)] = None
        elif suffix not in suffixes_in[parent]:
            patterns[literal(base + parent) + b"/*" + literal(suffix)] = None
        else:
            patterns[literal(base + path)] = None
    return list(patterns)


def split_for_file(patterns: Iterable[bytes]) -> tuple[bytes, list[bytes]]:
    """The content of an exclude file, and the patterns that such a file would change."""
    lines, others = [], []
    for pattern in patterns:
        if re.fullmatch(rb"(?!#)(?=[!-~])[^\r\n]*(?<=[!-~])", pattern):
            lines.append(pattern.replace(b"$", b"$$") + b"\n")
        else:
            others.append(pattern)
    return b"".join(lines), others


def _wanted_names(listing: Listing, base: bytes) -> Iterator[bytes]:
    """A pattern without a slash matches any part of a path."""
    yield from base.split(b"/")
    for directory in listing.directories.values():
        yield from directory.name_list()


def _suffix(path: bytes) -> bytes:
    _, dot, ending = path.rpartition(b"/")[2].rpartition(b".")
    return dot + ending if dot else b""
