"""The changes since the last backup, in the form in which the guard looks at them."""

import os
import zlib
from collections.abc import Callable
from functools import lru_cache

from scheduler.backup.missing import long_marked_directories
from scheduler.config.wildcards import path_matches
from scheduler.formats.difference import differences
from scheduler.formats.listing import Entry
from scheduler.formats.manifest import Manifest
from scheduler.guard.changes import Changes, FileChange
from scheduler.sources.scan import Scan

_MOST_CHANGES = 40_000  # Beyond this the guard sees a sample, which bounds memory.


def collect_changes(scan: Scan, last: Manifest | None) -> Changes:
    changes = Changes(previous_files=last.header.files if last else 0)
    is_still_wanted = _wanted_by_config(scan, last)
    for old, new in differences(last.directories() if last else (), scan.listing):
        entry = old or new
        if entry is None or (changes.scale > 1 and not _is_sampled(entry.name, changes.scale)):
            continue
        before, after = _file_change(old), _file_change(new)
        if before and after:
            changes.modified.append((before, after))
        elif after:
            changes.added.append(after)
        elif before and is_still_wanted(before):
            changes.removed.append(before)
        if len(changes.modified) + len(changes.added) + len(changes.removed) > _MOST_CHANGES:
            _thin_out(changes)
    return changes


def _file_change(entry: Entry | None) -> FileChange | None:
    if entry is None or not (found := entry.stat).is_file:
        return None
    return FileChange(entry.path, found.size, found.inode, found.mtime_ns)


def _is_sampled(path: bytes, scale: float) -> bool:
    return (zlib.crc32(path.rpartition(b"/")[2].partition(b".")[0]) + 1) % int(scale) == 0


def _thin_out(changes: Changes) -> None:
    changes.scale = scale = changes.scale * 2
    changes.modified = [pair for pair in changes.modified if _is_sampled(pair[0].path, scale)]
    changes.added = [file for file in changes.added if _is_sampled(file.path, scale)]
    changes.removed = [file for file in changes.removed if _is_sampled(file.path, scale)]


def _wanted_by_config(scan: Scan, last: Manifest | None) -> Callable[[FileChange], bool]:
    """Dropping a source, excluding files or allowing an empty source is no mass deletion.

    A file that has outgrown the size limit, or whose directory has gained a marker, does count as deleted:
    an attack could do that.
    """
    selection, oversized = scan.selection, scan.omissions.oversized
    tops = {root.stored for root in scan.roots.all if not scan.is_empty(root)}
    globs = {root.glob.stored_as for root in scan.roots.all if root.glob}
    long_marked = long_marked_directories(scan, last)

    @lru_cache(maxsize=1024)
    def is_in_a_source(path: bytes) -> bool:
        return path in tops or (bool(path) and is_in_a_source(path.rpartition(b"/")[0]))

    @lru_cache(maxsize=1024)
    def is_shut(directory: bytes) -> bool:
        if directory in long_marked:
            return True
        if directory in tops or not directory:
            return False
        return is_excluded(directory, True) or is_shut(directory.rpartition(b"/")[0])

    def is_excluded(path: bytes, is_directory: bool) -> bool:
        return selection.is_excluded is not None and selection.is_excluded(path, is_directory)

    def is_wanted(file: FileChange) -> bool:
        path, parent = file.path, file.path.rpartition(b"/")[0]
        if not is_in_a_source(parent) and not any(path_matches(os.fsdecode(path), glob) for glob in globs):
            return False
        if path in oversized and file.size > (selection.size_limit or 0):
            return False
        return not (is_excluded(path, False) or is_shut(parent)) or selection.is_within_included(path, False)

    return is_wanted
