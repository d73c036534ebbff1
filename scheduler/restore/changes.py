"""How two backups differ, or a backup and the live sources."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from scheduler.findings import Findings
from scheduler.formats.difference import differences
from scheduler.formats.listing import Entry, Listing, is_within
from scheduler.formats.manifest import Manifest
from scheduler.job import Job
from scheduler.sources.pull import pull_sources
from scheduler.sources.roots import Roots
from scheduler.sources.scan import scan_sources
from scheduler.stores.opening import own_places
from scheduler.system.files import hash_file
from scheduler.system.watchdog import StallWatchdog

Kind = Literal["added", "removed", "modified", "metadata"]


@dataclass(frozen=True)
class Change:
    path: bytes
    kind: Kind


def between_backups(old: Manifest, new: Manifest, paths: Sequence[bytes]) -> list[Change]:
    is_comparable = old.header.keeps.hash == new.header.keeps.hash

    def has_same_content(was: Entry, now: Entry) -> bool:
        return was.hash == now.hash if is_comparable else was.stat.mtime_ns == now.stat.mtime_ns

    return sorted(_changes(old, new.load(), paths, has_same_content), key=lambda change: change.path)


def since_backup(
    job: Job, old: Manifest, paths: Sequence[bytes], watchdog: StallWatchdog, findings: Findings
) -> list[Change]:
    """Only files whose metadata changed but whose size did not are read."""
    roots = Roots(job.config)
    if any(root.prefix for root in roots.all):
        with job.writing():  # The mirror is the writer's.
            watchdog.watch(partial(pull_sources, job.config, roots, watchdog, findings))

    def has_same_content(was: Entry, now: Entry) -> bool:
        return hash_file(roots.locate(now.path), old.header.keeps.hash, watchdog.beat) == was.hash

    def compare() -> list[Change]:
        scan = scan_sources(
            job.config, roots, own_places(job.config, old.header.identity.job), watchdog, findings
        )
        return sorted(_changes(old, scan.listing, paths, has_same_content), key=lambda change: change.path)

    return watchdog.watch(compare)


def _changes(
    old: Manifest, new: Listing, paths: Sequence[bytes], has_same_content: Callable[[Entry, Entry], bool]
) -> Iterator[Change]:
    for was, now in differences(old.directories(), new):
        entry = was or now
        if entry is None or not any(is_within(entry.path, path) for path in paths):
            continue
        if kind := _kind_of_change(was, now, has_same_content):
            yield Change(entry.path, kind)


def _kind_of_change(
    was: Entry | None, now: Entry | None, has_same_content: Callable[[Entry, Entry], bool]
) -> Kind | None:
    if was is None or now is None:
        return "added" if was is None else "removed"
    old, new = was.stat, now.stat
    if (old.kind, old.size, was.target) != (new.kind, new.size, now.target):
        return "modified"
    if old.is_file and not has_same_content(was, now):
        return "modified"
    is_retimed = old.mtime_ns != new.mtime_ns and not old.is_directory
    return "metadata" if is_retimed or (old.mode, old.uid, old.gid) != (new.mode, new.uid, new.gid) else None
