"""Names the directories that hold most of what a backup must copy."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

from scheduler.formats.listing import parents_of
from scheduler.text import format_size, printable

_MOST_NAMED = 3
_NOTABLE_SHARE = 0.2  # Of all the new bytes.
_EXPLAINING_SHARE = 0.6  # Subdirectories are named in place of their parent if they hold this much of it.


def describe_growth(files: Iterable[tuple[bytes, int]]) -> str:
    """A sentence to append to a message. It is empty if these files have no bytes."""
    own: Counter[bytes] = Counter()
    for path, size in files:
        own[path.rpartition(b"/")[0]] += size
    if not (total := own.total()):
        return ""
    below: Counter[bytes] = Counter({b"": total})
    for directory, size in own.items():
        for path in (directory, *parents_of(directory)) if directory else ():
            below[path] += size
    notable = defaultdict(list)
    for path, size in below.most_common():
        if path and size >= _NOTABLE_SHARE * total:
            notable[path.rpartition(b"/")[0]].append(path)
    named = sorted(_deepest(b"", below, notable), key=lambda path: -below[path])[:_MOST_NAMED]
    places = ", ".join(f"{printable(path or b'/')} ({format_size(below[path])})" for path in named)
    return f". Most of it is in {places}"


def _deepest(
    path: bytes, below: Mapping[bytes, int], notable: Mapping[bytes, list[bytes]]
) -> Iterator[bytes]:
    children = notable.get(path, [])
    if sum(below[child] for child in children) < _EXPLAINING_SHARE * below[path]:
        yield path
        return
    for child in children:
        yield from _deepest(child, below, notable)
