"""Where things lie in a device's directory, and what is left there for whoever finds the disk."""

import os
import re
import stat
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import datetime
from itertools import chain, count

from scheduler.errors import BackupdError
from scheduler.formats.manifest import MANIFEST_NAME
from scheduler.formats.marker import (
    MARKER_NAME,
    MAX_MARKER_BYTES,
    TREE_PATTERN,
    Backup,
    FilesystemFeatures,
    Marker,
    decode_marker,
)
from scheduler.system.files import open_regular

PROBE_NAME = ".probe"  # It is there only during a trial run.
LINKING_NAME = "files"  # It is there only while some versions of rrsync link files.
NOTE_NAME = "RESTORE.txt"
CONFIG_NAME = "config.yaml"
RESERVE_NAME = ".reserve"  # It is deleted to make room for a marker on a full disk.
LATEST_NAME = "latest"
BY_DATE_NAME = "by-date"
NOTE = f"""\
This directory holds backups made by backupd. You do not need backupd to get them back.

1. Choose a backup. "{LATEST_NAME}" leads to the newest, and "{BY_DATE_NAME}" has a link to each.
   If this disk keeps no links, open {MARKER_NAME}: "backup" is the newest and "earlier" lists
   the others. Each names its folder ("tree") and its time ("started", in seconds since 1970:
   date -d @NUMBER), and lies in that folder's "files". If {MARKER_NAME} is lost, every folder
   that has a {MANIFEST_NAME} is a backup. Any other folder is incomplete.
2. Everything lies under its original absolute path. For example:

       cp -a {LATEST_NAME}/home /mnt/new-disk/
       rsync -aHAXS --numeric-ids THIS-HOST:THIS-DIRECTORY/a/files/home /mnt/new-disk/

   If "fake_super" is true in {MARKER_NAME}, use the second form and add -M--fake-super.

Copy; never edit, move or delete anything in here. The backups share their unchanged files,
so an edit to one would spoil the others.

With backupd, which also checks every file and puts back what this disk could not keep:

       backupd list --from THIS-DIRECTORY
       backupd restore --from THIS-DIRECTORY --to /mnt/new-disk

{CONFIG_NAME} is the job's config as of the last backup, less its secrets.
"""

_MARKER = os.fsencode(MARKER_NAME)
_FIXED_NAMES = {
    MARKER_NAME,
    NOTE_NAME,
    CONFIG_NAME,
    LATEST_NAME,
    BY_DATE_NAME,
    PROBE_NAME,
    LINKING_NAME,
    RESERVE_NAME,
    "lost+found",
}


def files_of(tree: str) -> str:
    return f"{tree}/files"


def manifest_of(tree: str) -> str:
    return f"{tree}/{MANIFEST_NAME}"


def is_tree_name(name: str) -> bool:
    return re.match(TREE_PATTERN, name) is not None


def new_tree_name(taken: Collection[str]) -> str:
    """Format 1 had the first two. The others are names that no person would give a folder of their own."""
    names = chain("ab", (f"t{number}" for number in count(3)))
    return next(name for name in names if name not in taken)


def is_undone_commit(marker: Marker, trees_with_manifest: set[str]) -> bool:
    """A far end that loses power can bring back an old marker, which names a tree that was trimmed since."""
    listed = {backup.tree for backup in marker.backups}
    return bool(listed - trees_with_manifest and trees_with_manifest - listed)


def links_for(backups: Iterable[Backup]) -> dict[str, str]:
    """The target of each symlink by which people find the backups, which must come oldest first."""
    links = {}
    repeats: Counter[str] = Counter()
    for backup in backups:
        name = datetime.fromtimestamp(backup.stamp.started).strftime("%Y-%m-%d_%H%M")
        repeats[name] += 1
        suffix = f"_{backup.id}" if repeats[name] > 1 else ""
        links[f"{BY_DATE_NAME}/{name}{suffix}"] = f"../{files_of(backup.tree)}"
        links[LATEST_NAME] = files_of(backup.tree)
    return links


def kinds_left_out(keeps: FilesystemFeatures) -> frozenset[int]:
    """File types that only the manifest records, because the tree cannot hold them."""
    kept = {
        stat.S_IFLNK: keeps.symlinks,
        stat.S_IFIFO: keeps.fifos,
        stat.S_IFSOCK: keeps.fifos,
        stat.S_IFBLK: keeps.fifos and keeps.device_nodes,
        stat.S_IFCHR: keeps.fifos and keeps.device_nodes,
    }
    return frozenset(kind for kind, is_kept in kept.items() if not is_kept)


def is_device_of(job_id: str, fd: int, names: list[bytes]) -> bool:
    """Finds a device that lies in a source under another name: a bind mount, or ssh to this host."""
    if _MARKER not in names:
        return False
    if not all(map(_is_our_name, map(os.fsdecode, names))):
        return False  # This is someone's own directory, with a copy of a marker in it.
    with suppress(OSError, BackupdError), open_regular(_MARKER, fd) as file:
        return decode_marker(file.read(MAX_MARKER_BYTES)).identity.job == job_id
    return False


def is_device(path: str) -> bool:
    return all(os.path.exists(os.path.join(path, name)) for name in (MARKER_NAME, NOTE_NAME))


def _is_our_name(name: str) -> bool:
    is_temporary = name.startswith(tuple(f".{fixed}." for fixed in _FIXED_NAMES))
    return name in _FIXED_NAMES or is_tree_name(name) or is_temporary
