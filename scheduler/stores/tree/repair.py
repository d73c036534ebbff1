"""Mends damaged trees. A bad file is replaced, never written to, and its replacement is shared again."""

import os
import stat
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from msgspec.structs import replace

from scheduler.errors import TransferError
from scheduler.formats.listing import NO_HASH, Entry, parents_of
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Backup
from scheduler.rsync.complaints import judge
from scheduler.stores.damage import (
    MANIFEST_PATH,
    MISSING,
    OTHER_ATTRIBUTES,
    OTHER_CONTENT,
    OTHER_TYPE,
    UNREADABLE,
    Damage,
)
from scheduler.stores.interface import Supply
from scheduler.stores.tree.directory import DeviceDirectory
from scheduler.stores.tree.items import Item
from scheduler.stores.tree.layout import files_of, manifest_of
from scheduler.stores.tree.options import storing_options
from scheduler.stores.tree.transports.base import Link
from scheduler.system.files import remove_entry

_Places = dict[int, tuple[Backup, bytes]]  # Where the sound file with each copy id lies.


def damaged_copy_ids(directory: DeviceDirectory, backup: Backup, damage: Damage) -> set[int]:
    if (manifest := directory.manifest(backup)) is None:
        return set()
    if not damage.is_all_listed:
        return {entry.copy_id for part in manifest.directories() for entry in part.entries()} - {0}
    parents = {path.rpartition(b"/")[0] for path in damage.paths}
    listing = manifest.part(parents)
    return {entry.copy_id for entry in listing.find_all(damage.paths)} - {0}


def spread_damage(directory: DeviceDirectory, backup: Backup, damage: Damage) -> dict[str, Damage]:
    """A missing file is missing from one tree only, but a bad one is in every tree that shares it."""
    problems = dict(damage.listed) | dict.fromkeys(_find_unreadable(directory, backup, damage), UNREADABLE)
    spread: dict[str, Damage] = {}
    for problem in (OTHER_CONTENT, UNREADABLE, OTHER_ATTRIBUTES):
        listed = [pair for pair in problems.items() if pair[1] == problem]
        copy_ids = damaged_copy_ids(directory, backup, Damage(len(listed), listed)) if listed else set()
        for other in directory.marker.backups if copy_ids else ():
            if other.id != backup.id:
                for entry in _entries_with(directory, other, copy_ids):
                    spread.setdefault(other.id, Damage()).add(entry.path, problem)
    return spread


def damage_at(directory: DeviceDirectory, backup: Backup, paths: Sequence[bytes]) -> dict[Backup, Damage]:
    """Read these files of a backup, and find every backup that those with other content spoil."""
    if (manifest := directory.manifest(backup)) is None:
        return {}
    hashes = {entry.path: entry.hash for entry in manifest.load().find_all(paths) if entry.stat.is_file}
    damage = Damage()

    def compare(item: Item) -> None:
        if item.hash != hashes.get(item.path, item.hash):
            damage.add(item.path, OTHER_CONTENT)

    if hashes:
        directory.transport.describe(files_of(backup.tree), manifest.header.keeps, compare, list(hashes))
    by_id = {backup.id: damage, **spread_damage(directory, backup, damage)} if damage.count else {}
    return {one: by_id[one.id] for one in directory.marker.backups if one.id in by_id}


def missing_among(directory: DeviceDirectory, backup: Backup, paths: set[bytes]) -> Damage | None:
    """None if its tree has them all, or cannot be listed."""
    absent, damage = set(paths), Damage()
    try:
        directory.transport.list_paths(files_of(backup.tree), absent.discard)
    except TransferError:
        return None
    for path in sorted(absent):
        damage.add(path, MISSING)
    return damage if absent else None


def _find_unreadable(directory: DeviceDirectory, backup: Backup, damage: Damage) -> list[bytes]:
    """To a restore, a file that cannot be read looks missing."""
    missing, items = [path for path, problem in damage.listed if problem == MISSING], list[Item]()
    if missing and (manifest := directory.manifest(backup)):
        with suppress(TransferError):  # Its whole tree may be gone.
            directory.transport.describe(files_of(backup.tree), manifest.header.keeps, items.append, missing)
    return [item.path for item in items if item.kind == b"f" and item.hash == NO_HASH]


def repair_device(directory: DeviceDirectory, damage: Mapping[str, Damage], supply: Supply) -> None:
    marker = directory.marker
    if marker.spare:  # It holds the bad files too.
        directory.replace_marker(replace(marker, spare=None))
        directory.delete_trees([marker.spare.tree])
    spoiled = [backup for backup in reversed(marker.backups) if backup.id in damage]
    wanted = set[int]().union(*(damaged_copy_ids(directory, backup, damage[backup.id]) for backup in spoiled))
    places = _find_sound_copies(directory, damage, wanted)
    failures = []
    for backup in spoiled:
        directory.transport.watchdog.step(f"repairing {backup.id} on {directory.transport.device.name}")
        if manifest := directory.manifest(backup):
            directory.require_unchanged()
            try:
                _repair_backup(directory, backup, manifest, damage[backup.id], places, supply)
            except TransferError as error:
                failures.append(error)
    directory.transport.flush()
    if failures:
        raise failures[0]


def _entries_with(directory: DeviceDirectory, backup: Backup, copy_ids: set[int]) -> list[Entry]:
    manifest = directory.manifest(backup)
    directory.transport.watchdog.beat()
    parts = manifest.directories() if manifest else ()
    return [entry for part in parts for entry in part.entries() if entry.copy_id in copy_ids]


def _find_sound_copies(directory: DeviceDirectory, damage: Mapping[str, Damage], wanted: set[int]) -> _Places:
    places: _Places = {}
    for backup in directory.marker.backups:
        found = damage.get(backup.id, Damage())
        if found.is_all_listed:
            spoiled = set(found.paths)
            for entry in _entries_with(directory, backup, wanted):
                if entry.path not in spoiled and entry.kind == stat.S_IFREG:
                    places[entry.copy_id] = backup, entry.path
    return places


def _repair_backup(
    directory: DeviceDirectory,
    backup: Backup,
    manifest: Manifest,
    damage: Damage,
    places: _Places,
    supply: Supply,
) -> None:
    transport, tree, listing = directory.transport, files_of(backup.tree), manifest.load()
    parts = transport.list_trees().get(backup.tree)
    if not parts or not parts.has_files:
        transport.delete(tree if parts and parts.has_manifest else backup.tree)  # A symlink may stand there.
        transport.make_directories(tree)
    if MANIFEST_PATH in damage.paths or not (parts and parts.has_manifest):
        transport.store(manifest_of(backup.tree), manifest.path)
    problems = {path: problem for path, problem in damage.listed if path != MANIFEST_PATH}
    entries = listing.find_all(sorted(problems))
    in_the_way = [
        path for path, problem in problems.items() if problem == OTHER_TYPE or not listing.find(path)
    ]
    parents = listing.find_all(sorted({parent for path in problems for parent in parents_of(path)}))
    if any(not parent.stat.mode & stat.S_IWUSR for parent in parents):
        _set_directories(directory, backup, manifest, parents, ["--chmod=Du+w"])
    transport.remove_paths(tree, in_the_way)
    _send_replacements(directory, backup, manifest, entries, places, supply)
    for entry in entries:
        if (place := places.get(entry.copy_id)) and place != (backup, entry.path):
            transport.remove_paths(tree, [entry.path])
            transport.link(files_of(place[0].tree), tree, [Link(place[1], entry)])
    _set_directories(directory, backup, manifest, parents, [])


def _set_directories(
    directory: DeviceDirectory, backup: Backup, manifest: Manifest, entries: list[Entry], options: list[str]
) -> None:
    """Give directories the manifest's modes and times, and leave their other attributes alone."""
    keeps = replace(manifest.header.keeps, acls=False, xattrs=False)
    with _staging(directory) as top:
        for entry in entries:
            os.makedirs(top + entry.path, exist_ok=True)
        _send(directory, backup, top, entries, [*storing_options(keeps, sparse=False), *options])


def _send_replacements(
    directory: DeviceDirectory,
    backup: Backup,
    manifest: Manifest,
    entries: list[Entry],
    places: _Places,
    supply: Supply,
) -> None:
    """Send all that cannot be linked from a sound copy on the device, and add the files to `places`."""
    with _staging(directory) as top:
        staged, found = [], {}
        for entry in entries:
            os.makedirs(top + entry.directory.path, exist_ok=True)
            is_needed = entry.copy_id not in places and entry.copy_id not in found
            if is_needed and _stage(entry, manifest, top + entry.path, supply):
                staged.append(entry)
                if entry.kind == stat.S_IFREG:
                    found[entry.copy_id] = backup, entry.path
        options = storing_options(manifest.header.keeps, manifest.header.sparse)
        _send(directory, backup, top, staged, options)
        places |= found


@contextmanager
def _staging(directory: DeviceDirectory) -> Iterator[bytes]:
    top = os.fsencode(tempfile.mkdtemp(prefix="repair-", dir=directory.cache_directory))
    try:
        yield top
    finally:
        remove_entry(top)


def _send(
    directory: DeviceDirectory, backup: Backup, top: bytes, staged: list[Entry], options: list[str]
) -> None:
    transport = directory.transport
    for entry in reversed(staged):
        _set_metadata(entry, top + entry.path)
    # The attributes of the staged entries' parents are not those of the backup.
    arguments: list[str | bytes] = [*options, *transport.writing_options(), "-I", "--no-implied-dirs"]
    arguments += [top + b"/", transport.rsync.url(files_of(backup.tree))]
    if staged:
        outcome = transport.run_with_items(arguments, lambda item: None, (entry.path for entry in staged))
        judge(f"write to {transport.device.location}", *outcome)


def _stage(entry: Entry, manifest: Manifest, path: bytes, supply: Supply) -> bool:
    if entry.kind == stat.S_IFREG:
        return supply(entry, manifest, path)
    if entry.kind == stat.S_IFDIR:
        os.makedirs(path, exist_ok=True)
        supply(entry, manifest, path)  # All but its attributes is in the manifest.
        return True
    try:
        if entry.target is not None:
            os.symlink(entry.target, path)
        else:
            os.mknod(path, entry.kind | 0o600, entry.stat.size & 0xFFFFFFFF)
    except OSError:
        return False
    return True


def _set_metadata(entry: Entry, path: bytes) -> None:
    row = entry.stat
    with suppress(OSError, OverflowError):
        if (found := os.lstat(path)).st_uid != row.uid or found.st_gid != row.gid:
            os.chown(path, row.uid, row.gid, follow_symlinks=False)
    if row.kind != stat.S_IFLNK:
        os.chmod(path, stat.S_IMODE(row.mode))
    os.utime(path, ns=(row.mtime_ns, row.mtime_ns), follow_symlinks=False)
