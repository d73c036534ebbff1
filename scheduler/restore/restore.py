"""Restores one backup: fetch into a private directory, check against the manifest, then move into place."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from scheduler.config.model import Device
from scheduler.errors import BackupdError, UsageError
from scheduler.formats.layout import NOTE_NAME
from scheduler.formats.listing import Listing, is_within, stored_path
from scheduler.formats.marker import MARKER_NAME, Backup
from scheduler.job import Job
from scheduler.restore.catalog import OpenBackup, open_backup
from scheduler.restore.placing import STAGING_PREFIX, Obstacles, Placer, find_obstacles, staging_parent
from scheduler.restore.selection import narrow, require_present, stored_paths
from scheduler.restore.staging import Staging
from scheduler.restore.verify import Damage, record_damage, require_unchanged
from scheduler.system.files import remove_entry
from scheduler.system.pulse import Report
from scheduler.text import count_of, printable


@dataclass(frozen=True)
class Order:
    target: str
    paths: Sequence[str] = ()
    overwrite: bool = False
    dry_run: bool = False
    missing_is_fine: bool = False  # Whether a path may be one that this backup lacks.


@dataclass
class Restored:
    backup: Backup
    entries: int
    files: int
    size: int
    overwritten: int
    damage: Damage = field(default_factory=Damage)  # These files were left out.
    warnings: list[str] = field(default_factory=list)


def restore(job: Job, device: Device, order: Order, report: Report | None = None) -> Restored:
    target = stored_path(os.path.realpath(order.target))
    _refuse_target(target)
    with open_backup(job, device, report) as opened:
        paths, listing = stored_paths(order.paths), opened.manifest.load()
        if not order.missing_is_fine:
            require_present(listing, paths)
        listing = narrow(listing, paths)
        obstacles = find_obstacles(listing, target + b"/")
        _refuse_obstacles(obstacles, target, order.overwrite)
        result = Restored(opened.backup, len(listing), *listing.file_totals(), len(obstacles.files))
        if not order.dry_run:
            staging = _fetch_and_place(opened, listing, paths, target, obstacles, order.overwrite)
            result.damage, result.warnings = staging.damage, staging.warnings
        if result.damage.count:
            require_unchanged(opened)
            _remember_damage(job, device, result)
    return result


def _fetch_and_place(
    opened: OpenBackup,
    listing: Listing,
    paths: list[bytes],
    target: bytes,
    obstacles: Obstacles,
    overwrite: bool,
) -> Staging:
    pulse, sources = opened.transport.pulse, [stored_path(it) for it in opened.manifest.header.sources]

    def is_chosen(path: bytes) -> bool:
        return any(is_within(path, it) for it in paths) and any(is_within(path, it) for it in sources)

    os.makedirs(target + b"/", exist_ok=True)
    private = tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=target + staging_parent(listing, obstacles) + b"/")
    try:
        # One level down, since rsync gives its destination the mode of the tree's top.
        os.mkdir(directory := private + b"/files")
        staging = Staging(opened, listing, directory)
        pulse.watch(partial(staging.fetch, paths))
        pulse.watch(staging.mend)
        pulse.watch(
            partial(
                Placer(listing, opened.manifest.header.keeps, overwrite, is_chosen, pulse).place,
                directory,
                target,
            )
        )
    finally:
        remove_entry(private)
    if (
        overwrite
        and is_chosen(parent := staging_parent(listing, obstacles))
        and (entry := listing.find(parent))
    ):
        with suppress(OSError):  # Removing the private directory changed its time.
            os.utime(target + parent, ns=(entry.stat.mtime_ns, entry.stat.mtime_ns))
    return staging


def _refuse_target(target: bytes) -> None:
    if os.path.lexists(target) and not os.path.isdir(target):
        raise UsageError(f"cannot restore to {printable(target)}: it is not a directory")
    path = target
    while path:
        if os.path.exists(os.fsdecode(path) + "/" + MARKER_NAME) and os.path.exists(
            os.fsdecode(path) + "/" + NOTE_NAME
        ):
            raise UsageError(
                f"cannot restore into the device {printable(path)}", "choose a directory outside it"
            )
        path = path.rpartition(b"/")[0]


def _refuse_obstacles(obstacles: Obstacles, target: bytes, overwrite: bool) -> None:
    if obstacles.immovable:
        raise BackupdError(
            f"{printable(target + obstacles.immovable[0])} is in the way: "
            "a restore neither removes a directory nor follows a symlink",
            hint="move it aside, or restore to an empty directory. Nothing was changed",
        )
    if obstacles.files and not overwrite:
        raise BackupdError(
            f"{count_of(len(obstacles.files), 'file')} would be overwritten, "
            f"such as {printable(target + obstacles.files[0])}",
            hint="restore to an empty directory, or add --overwrite. Nothing was changed",
        )


def _remember_damage(job: Job, device: Device, result: Restored) -> None:
    known, damage = job.verification_of(device), Damage(result.damage.count, list(result.damage.listed))
    if known and known.copy_everything:
        return
    for path in set(known.damaged if known else ()).difference(path for path, _ in damage.listed):
        damage.add(path, "found earlier")
    record_damage(job, device, result.backup, damage)
