"""Finds the filesystems that were mounted in the sources at the last backup, and are not now."""

from scheduler.findings import Findings, Trouble
from scheduler.formats.listing import is_within, parents_of, stored_path
from scheduler.formats.manifest import Manifest
from scheduler.sources.scan import Scan


def note_missing_mounts(scan: Scan, last: Manifest, findings: Findings, gives_up: bool) -> None:
    """Unless the user gives it up, a missing one stays in the manifest, so that every backup names it."""
    for path in (*map(stored_path, last.header.mounts), *_uncovered_at_far_ends(scan, last)):
        if _is_accounted_for(scan, path) or not _is_wanted(scan, path):
            continue
        findings.add(Trouble.UNMOUNTED, path)
        if not gives_up:
            scan.mounts.append(path)
            findings.remark("if that filesystem is gone for good, run `backupd backup --allow-empty`")


def _is_accounted_for(scan: Scan, path: bytes) -> bool:
    if path in scan.mounts or path in scan.other_filesystems:
        return True
    directory = scan.listing.directories.get(path)
    return scan.roots.is_pulled(path) and directory is not None and bool(directory.names)


def _is_wanted(scan: Scan, path: bytes) -> bool:
    """Whether a filesystem at this path would be backed up, if it were there."""
    source = next((root.stored for root in scan.roots.all if is_within(path, root.stored)), None)
    lineage = [path, *parents_of(path)]
    if source is None or not {*scan.not_entered, *scan.left_out, *scan.omissions.marked}.isdisjoint(lineage):
        return False
    is_excluded = scan.selection.is_excluded
    if (
        is_excluded is None
        or path in scan.listing.directories
        or scan.selection.is_within_included(path, True)
    ):
        return True
    return not any(is_excluded(place, True) for place in lineage if len(place) > len(source))


def _uncovered_at_far_ends(scan: Scan, last: Manifest) -> list[bytes]:
    """rsync does not tell of mounts. But deleting files makes their directory newer, and never older."""
    if not any(root.prefix for root in scan.roots.all):
        return []
    directories = scan.listing.directories
    empty = {path for path, found in directories.items() if not found.names and scan.roots.is_pulled(path)}
    if not empty:
        return []
    needed = empty | {path.rpartition(b"/")[0] for path in empty}
    old = last.part(needed)
    emptied = sorted(path for path in empty if path in old.directories and old.directories[path].names)
    return [
        was.path
        for was in old.find_all(emptied)
        if (now := scan.listing.find(was.path)) and now.stat.mtime_ns < was.stat.mtime_ns
    ]
