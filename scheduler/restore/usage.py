"""How much of a backup lies in each directory."""

from collections import Counter

from scheduler.formats.listing import is_within
from scheduler.formats.manifest import Manifest


def sizes_below(manifest: Manifest, top: bytes, depth: int) -> Counter[bytes]:
    """The bytes of the files in `top`, and in each entry down to `depth` levels below it."""
    sizes: Counter[bytes] = Counter()
    for directory in manifest.directories():
        if not is_within(directory.path, top):
            continue
        parts = directory.path[len(top) :].split(b"/")
        files = [entry for entry in directory.entries() if entry.stat.is_file]
        total = sum(entry.stored_bytes for entry in files)
        for level in range(1, min(len(parts), depth + 1) + 1):
            sizes[top + b"/".join(parts[:level])] += total
        if len(parts) <= depth:
            sizes.update({entry.path: entry.stored_bytes for entry in files})
    return sizes
