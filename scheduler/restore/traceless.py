"""Finds source files that look unchanged since a backup, and yet differ from it."""

import os
import stat
from contextlib import suppress

from scheduler.formats.listing import Entry, stat_of
from scheduler.formats.manifest import Manifest
from scheduler.sources.roots import Roots
from scheduler.system.files import hash_file
from scheduler.system.watchdog import StallWatchdog

_MOST_LISTED = 10_000  # The next comparison finds the rest.


def find_traceless_changes(roots: Roots, manifest: Manifest, watchdog: StallWatchdog) -> list[bytes]:
    """No backup would ever notice these by itself. A source that is pulled is compared by each pull."""
    watchdog.step("comparing the newest backup with the sources", manifest.header.entries)
    found = []
    for directory in manifest.directories():
        for entry in () if roots.is_pulled(directory.path) else directory.entries():
            watchdog.beat(1)
            if entry.kind != stat.S_IFREG or not _looks_unchanged(entry):
                continue
            digest = hash_file(entry.path, manifest.header.keeps.hash, watchdog.beat)
            if digest not in (None, entry.hash) and _looks_unchanged(entry):
                found.append(entry.path)
    return found[:_MOST_LISTED]


def _looks_unchanged(entry: Entry) -> bool:
    with suppress(OSError):
        return stat_of(os.lstat(entry.path)) == entry.stat
    return False
