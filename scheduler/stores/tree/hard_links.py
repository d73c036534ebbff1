"""Tells which names are one file.

rsync -H goes by the inode number alone. FUSE and network filesystems can show one number for unrelated
files, and rsync would then store one file's content under the other's name.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable

from scheduler.formats.listing import Entry, Stat
from scheduler.sources.scan import Scan
from scheduler.system.files import hash_file

_COARSE_CTIME_NS = 10_000_000  # Where times come in such steps, unrelated files often have equal ones.


def part_into_files(names: Iterable[Entry], scan: Scan, beat: Callable[[], None]) -> list[list[Entry]]:
    """The names of each file among these, which show one inode number. They keep their order."""
    by_row: dict[Stat, list[Entry]] = defaultdict(list)
    for entry in names:
        by_row[entry.stat].append(entry)
    files = []
    for row, alike in by_row.items():
        if len(alike) == 1 or (len(alike) <= row.links and row.ctime_ns % _COARSE_CTIME_NS):
            files.append(alike)
            continue
        by_content: dict[bytes | None, list[Entry]] = defaultdict(list)
        for entry in alike:
            content = hash_file(scan.live_path(entry), "xxh128", beat) if row.is_file else entry.target
            by_content[content].append(entry)
        files += by_content.values()
    return files
