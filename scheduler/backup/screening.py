"""Looks the scan over before any device is touched: is a source gone, or has something attacked it?"""

import os
import zlib
from collections.abc import Callable
from functools import lru_cache

from scheduler.backup.exclude import compile_excludes
from scheduler.backup.findings import Findings, Trouble
from scheduler.backup.scan import Scan
from scheduler.errors import BackupdError
from scheduler.formats.difference import differences
from scheduler.formats.listing import Entry, stored_path
from scheduler.formats.manifest import Manifest
from scheduler.guard.changes import Changes, FileChange
from scheduler.job import Job
from scheduler.text import printable

_MOST_CHANGES = 40_000  # Beyond this the guard sees a sample, which bounds memory.


def refuse_emptied_sources(scan: Scan, last: Manifest | None, has_backups: bool, findings: Findings) -> None:
    """An empty mount point looks like a source whose files were all deleted."""
    empty = [it for it in scan.roots.all if not it.source.allow_empty and _is_empty(scan, it.stored)]
    if not empty:
        return
    wanted = {root.stored for root in empty}
    had_entries = {it.path for it in last.directories() if it.names and it.path in wanted} if last else set()
    for root in empty:
        place, names = root.source.location, os.listdir(root.live)
        state, remedy = f"the source {place} is empty", "mount it"
        if names:
            state = f"all of the source {place} is left out, such as {printable(names[0])}"
            remedy = "check `exclude` and the permissions"
        if root.stored in had_entries or (has_backups and last is None):
            raise BackupdError(
                f"{state}, and was not at the last backup",
                hint=f"{remedy}; if this is meant, run `backupd backup --allow-empty` or set allow_empty",
            )
        findings.remark(f"{state}: {remedy}, or set allow_empty for it", degraded=bool(names))


def resume(job: Job) -> bool:
    """Lift the guard's stop, and return whether there was one."""
    if job.state.suspicion.get() is None:
        return False
    job.state.guard_waived.put(True)
    job.state.suspicion.delete()
    return True


def note_missing_mounts(scan: Scan, last: Manifest, findings: Findings) -> None:
    for path in map(stored_path, last.header.mounts):
        if path not in scan.mounts and path in scan.listing.directories and path not in scan.not_entered:
            findings.add(Trouble.UNMOUNTED, path)


def _is_empty(scan: Scan, path: bytes) -> bool:
    return not scan.listing.directories[path].names


def collect_changes(scan: Scan, last: Manifest | None) -> Changes:
    changes = Changes(previous_files=last.header.files if last else 0)
    is_still_wanted = _wanted_by_config(scan)
    for old, new in differences(last.directories() if last else (), scan.listing):
        entry = old or new
        if entry is None or (changes.scale > 1 and not _is_sampled(entry.name, changes.scale)):
            continue
        before, after = _file_change(old), _file_change(new)
        if before and after:
            changes.modified.append((before, after))
        elif after:
            changes.added.append(after)
        elif before and is_still_wanted(before.path, False):
            changes.removed.append(before)
        if len(changes.modified) + len(changes.added) + len(changes.removed) > _MOST_CHANGES:
            _thin_out(changes)
    return changes


def _file_change(entry: Entry | None) -> FileChange | None:
    if entry is None or not (found := entry.stat).is_file:
        return None
    return FileChange(entry.path, found.size, found.inode, found.mtime_ns)


def _is_sampled(name: bytes, scale: float) -> bool:
    return (zlib.crc32(os.path.basename(name).partition(b".")[0]) + 1) % int(scale) == 0


def _thin_out(changes: Changes) -> None:
    changes.scale = scale = changes.scale * 2
    changes.modified = [pair for pair in changes.modified if _is_sampled(pair[0].path, scale)]
    changes.added = [it for it in changes.added if _is_sampled(it.path, scale)]
    changes.removed = [it for it in changes.removed if _is_sampled(it.path, scale)]


def _wanted_by_config(scan: Scan) -> Callable[[bytes, bool], bool]:
    """Dropping a source, excluding files or allowing an empty source is no mass deletion."""
    is_excluded = compile_excludes(scan.exclude)
    tops = {root.stored for root in scan.roots.all if not _is_empty(scan, root.stored)}

    @lru_cache(maxsize=1024)
    def is_wanted(path: bytes, is_directory: bool) -> bool:
        if path in tops or not path:
            return path in tops
        if is_excluded and is_excluded(path, is_directory):
            return False
        return is_wanted(path.rpartition(b"/")[0], True)

    return is_wanted
