"""What a transfer that was cut short leaves of a large file."""

import re

SMALLEST_RESUMED_BYTES = 1 << 20

_STEM_BYTES = 200  # rsync shortens a longer name, to make room for what it appends.
_TEMPORARY_NAME = re.compile(rb"\.(.+)\.[A-Za-z0-9]{6}", re.DOTALL)


def parts_directory(into: bytes) -> bytes:
    """If a caller of `Store.fetch` has made this directory, the store may keep parts of files in it.

    Each has the name of its file. A later fetch checks it, and goes on from it.
    """
    return into + b".parts"


def temporary_stem(path: bytes) -> bytes:
    """What the path of a file has in common with the temporary file in which rsync receives it."""
    parent, _, name = path.rpartition(b"/")
    return parent + b"/" + name.lstrip(b".")[:_STEM_BYTES]


def stem_of_temporary(path: bytes) -> bytes:
    """Empty if this is not named like one of rsync's temporary files."""
    parent, _, name = path.rpartition(b"/")
    match = _TEMPORARY_NAME.fullmatch(name)
    return temporary_stem(parent + b"/" + match[1]) if match else b""
