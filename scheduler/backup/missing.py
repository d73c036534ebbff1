"""Finds what the last backup had and this scan lacks, although nobody may have meant it to."""

import os
from collections.abc import Iterator
from contextlib import suppress

from scheduler.config.wildcards import path_matches
from scheduler.errors import BackupdError
from scheduler.findings import Findings
from scheduler.formats.listing import Listing, parent_of, parents_of, stored_path
from scheduler.formats.manifest import Manifest
from scheduler.sources.roots import Root
from scheduler.sources.scan import Scan
from scheduler.text import count_of, format_size, printable

_EXAMPLES = 5
_IF_MEANT = "if this is meant, run `backupd backup --allow-empty` or set allow_empty"


def refuse_emptied_sources(scan: Scan, last: Manifest | None, has_backups: bool, findings: Findings) -> None:
    """An empty mount point looks like a source whose files were all deleted."""
    empty = [root for root in scan.roots.all if not root.source.allow_empty and scan.is_empty(root)]
    # Files that a glob matches come and go, and are left to the guard.
    empty = [root for root in empty if not (root.glob and root.is_file)]
    old = _part_of(last, {path for root in empty for path in (root.stored, parent_of(root.stored))})
    filled_globs = {root.glob for root in scan.roots.all if root.glob and not scan.is_empty(root)}
    for root in empty:
        state, remedy, is_left_out = _describe_empty(root)
        if _had_content(old, root.stored) or (has_backups and last is None):
            raise BackupdError(f"{state}, and was not at the last backup", f"{remedy}; {_IF_MEANT}")
        if root.glob not in filled_globs:
            findings.remark(f"{state}: {remedy}, or set allow_empty for it", degraded=is_left_out)


def refuse_lost_directories(scan: Scan, last: Manifest, findings: Findings) -> None:
    """A glob that matches fewer directories than before, or a file in a source's place, hides a loss too."""
    gone = [path for path in map(stored_path, last.header.sources) if path not in scan.listing.directories]
    gone = [path for path in gone if not _is_excluded_now(scan, path)]
    old = _part_of(last, set(gone))
    for source in (root.source for root in scan.roots.configured):
        own = (path for path in gone if path_matches(os.fsdecode(path), source.stored_as))
        lost = list({printable(place) for path in own if (place := _lost_directory(scan, old, path))})
        if not lost:
            continue
        what = count_of(len(lost), "directory", "directories")
        message = f"the source {source.location} has lost {what} since the last backup: {_some(lost)}"
        if not source.allow_empty:
            raise BackupdError(message, f"mount what is missing, or mend its permissions; {_IF_MEANT}")
        findings.remark(message)


def note_new_omissions(scan: Scan, last: Manifest, findings: Findings) -> None:
    """Files can drop out of the backups while the config stands still, and `status` then warns once."""
    oversized, marked, limit = scan.omissions.oversized, scan.omissions.marked, scan.selection.size_limit or 0
    old = _part_of(last, {*map(parent_of, oversized), *marked})
    stored = old.find_all(oversized)
    if files := [f"{printable(entry.path)} ({format_size(oversized[entry.path])})" for entry in stored]:
        findings.remark(
            f"{count_of(len(files), 'file')} of the last backup left out, as larger than "
            f"exclude_larger_than ({format_size(limit)}): {_some(files)}",
            degraded=any(entry.stat.size <= limit for entry in stored),
        )
    if emptied := list(_newly_marked(scan, old)):
        named = [f"{printable(path)} ({printable(marked[path][0])})" for path in emptied]
        findings.remark(
            f"{count_of(len(named), 'directory', 'directories')} of the last backup left out, "
            f"as marked by a file: {_some(named)}",
            degraded=not all(was_marked_before(scan, old, path) for path in emptied),
        )


def was_marked_before(scan: Scan, old: Listing, directory: bytes) -> bool:
    """If so, only the config has changed."""
    return any(old.find(directory + b"/" + name) for name in scan.omissions.marked[directory])


def long_marked_directories(scan: Scan, last: Manifest | None) -> set[bytes]:
    old = _part_of(last, set(scan.omissions.marked))
    return {path for path in old.directories if was_marked_before(scan, old, path)}


def _newly_marked(scan: Scan, old: Listing) -> Iterator[bytes]:
    for path in scan.omissions.marked:
        before, now = old.directories.get(path), scan.listing.directories.get(path)
        if before and now and set(before.name_list()) - set(now.name_list()):
            yield path


def _describe_empty(root: Root) -> tuple[str, str, bool]:
    """What is wrong, its remedy, and whether there is more than was scanned."""
    place = root.source.location
    if root.is_file:
        return f"the source {place} is empty or unreadable", "check what writes it", False
    if names := os.listdir(root.live):
        state = f"all of the source {place} is left out, such as {printable(names[0])}"
        return state, "check `exclude` and the permissions", True
    return f"the source {place} is empty", "mount it", False


def _had_content(old: Listing, path: bytes) -> bool:
    if path in old.directories:
        return bool(old.directories[path].names)
    return (entry := old.find(path)) is not None and entry.stat.size > 0


def _lost_directory(scan: Scan, old: Listing, former_source: bytes) -> bytes | None:
    """A matched file may go, but the last one of its directory may have gone with a disk."""
    if former_source in old.directories:
        has_gone = old.directories[former_source].names and not _was_renamed(scan, old, former_source)
        return former_source if has_gone else None
    parent = parent_of(former_source)
    with suppress(OSError):
        if parent in scan.listing.directories or os.listdir(scan.roots.locate(parent) + b"/"):
            return None
    return parent


def _was_renamed(scan: Scan, old: Listing, former_source: bytes) -> bool:
    """A new match has the very entries that this one had."""
    before = old.directories[former_source]
    matches = (scan.listing.directories.get(root.stored) for root in scan.roots.all if root.glob)
    return any(now and (now.names, now.stats) == (before.names, before.stats) for now in matches)


def _is_excluded_now(scan: Scan, path: bytes) -> bool:
    omissions = scan.omissions
    return path in omissions.oversized or not omissions.by_pattern.keys().isdisjoint(
        (path, *parents_of(path))
    )


def _part_of(manifest: Manifest | None, directories: set[bytes]) -> Listing:
    return manifest.part(directories) if manifest else Listing()


def _some(examples: list[str]) -> str:
    return ", ".join(sorted(examples)[:_EXAMPLES]) + (", …" if len(examples) > _EXAMPLES else "")
