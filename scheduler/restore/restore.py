"""Restores one backup: fetch into a private directory, check against the manifest, then move into place."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from scheduler.config.model import Device
from scheduler.devices.bookkeeping import add_damage
from scheduler.errors import BackupdError, UsageError
from scheduler.formats.listing import Listing, stored_path
from scheduler.formats.marker import Backup
from scheduler.job import Job
from scheduler.restore.catalog import OpenBackup, open_backup
from scheduler.restore.delivery import Delivery
from scheduler.restore.identical import find_identical, without_identical
from scheduler.restore.obstacles import Obstacles, enclosing_device, find_obstacles
from scheduler.restore.owners import Owners
from scheduler.restore.selection import narrow, require_present, stored_paths
from scheduler.restore.shortfall import Shortfall
from scheduler.restore.verify import record_spread, still_listed
from scheduler.stores.damage import Damage
from scheduler.system.watchdog import Report
from scheduler.text import count_of, printable


@dataclass(frozen=True)
class Order:
    target: str
    paths: Sequence[str] = ()
    overwrite: bool = False
    dry_run: bool = False
    missing_is_fine: bool = False  # Whether a path may be one that this backup lacks.
    backup_id: str | None = None  # None means the device's newest.
    numeric_owners: bool = False
    only_differences: bool = False  # Leave existing directories, and identical files, as they are.


class Refused(NamedTuple):
    """An entry that the target could not hold or replace. A directory stands for all that is in it."""

    path: bytes
    kind: int
    cause: str


@dataclass
class Restored:
    """The counts are of what is in place now, or would be after a dry run."""

    backup: Backup
    entries: int
    files: int
    size: int
    overwritten: int
    damage: Damage = field(default_factory=Damage)  # These files were left out.
    warnings: list[str] = field(default_factory=list)
    refused: list[Refused] = field(default_factory=list)
    identical: int = 0  # These files were there already, and are in none of the other counts.
    planned: list[tuple[bytes, bool]] = field(default_factory=list)  # A dry run's files, and if each exists.


def restore(job: Job, device: Device, order: Order, report: Report | None = None) -> Restored:
    target = stored_path(os.path.realpath(order.target))
    _refuse_target(target)
    with open_backup(job, device, report, order.backup_id) as opened:
        paths, listing = stored_paths(order.paths), opened.manifest.load()
        if not order.missing_is_fine:
            require_present(listing, paths)
        listing = narrow(listing, paths)
        sources = [stored_path(source) for source in opened.manifest.header.sources]
        obstacles = find_obstacles(listing, target, sources)
        owners = Owners(opened.manifest.header, by_name=not order.numeric_owners)
        owners.translate_listing(listing)
        identical: set[bytes] = set()
        if order.only_differences:
            compare = partial(find_identical, opened, listing, obstacles, with_metadata=order.overwrite)
            identical = opened.store.watchdog.watch(compare)
            listing, paths = without_identical(listing, paths, obstacles, identical)
            obstacles = find_obstacles(listing, target, sources)
        if not order.overwrite:
            _refuse_obstacles(obstacles, target, order.only_differences)
        shortfall = Shortfall(refused=dict(obstacles.immovable))
        if paths and not order.dry_run:
            sets_directories = order.overwrite and not order.only_differences
            delivery = Delivery(opened, paths, sources, obstacles, owners, shortfall, sets_directories)
            delivery.run(listing, target)
        result = _account(opened.backup, listing, obstacles, shortfall)
        result.identical = len(identical)
        if order.dry_run:
            files = (entry.path for entry in listing.entries() if not entry.stat.is_directory)
            result.planned = [(path, path in obstacles.files) for path in sorted(files)]
        result.warnings += owners.warnings()
        if result.damage.count:
            opened.store.watchdog.watch(partial(_remember_damage, job, opened, result.damage))
    return result


def _account(backup: Backup, listing: Listing, obstacles: Obstacles, shortfall: Shortfall) -> Restored:
    """The listing loses what is not in place."""
    refused = [
        Refused(entry.path, entry.kind, shortfall.refused[entry.path])
        for entry in listing.find_all(sorted(shortfall.refused))
    ]
    listing.remove([*shortfall.refused, *shortfall.damaged])
    overwritten = sum(listing.find(path) is not None for path in obstacles.files)
    files, size = listing.file_totals()
    return Restored(
        backup, len(listing), files, size, overwritten, shortfall.damage(), shortfall.warnings(), refused
    )


def _refuse_target(target: bytes) -> None:
    if os.path.lexists(target) and not os.path.isdir(target):
        raise UsageError(f"cannot restore to {printable(target)}: it is not a directory")
    if device := enclosing_device(target):
        raise UsageError(
            f"cannot restore into the device {printable(device)}", "choose a directory outside it"
        )


def _refuse_obstacles(obstacles: Obstacles, target: bytes, is_in_place: bool) -> None:
    if obstacles.immovable:
        path, cause = min(obstacles.immovable.items())
        raise BackupdError(
            f"cannot restore {printable(target + path)}: {cause}",
            hint="restore to an empty directory, or add --overwrite for all the rest. Nothing was changed",
        )
    if obstacles.files and is_in_place:
        raise BackupdError(
            f"{count_of(len(obstacles.files), 'file')} with other content would be overwritten, "
            f"such as {printable(target + min(obstacles.files))}",
            hint="add --overwrite, or restore elsewhere with --to DIR. Nothing was changed",
        )
    if obstacles.files:
        raise BackupdError(
            f"{count_of(len(obstacles.files), 'file')} would be overwritten, "
            f"such as {printable(target + min(obstacles.files))}",
            hint="restore to an empty directory, or add --overwrite. Nothing was changed",
        )


def _remember_damage(job: Job, opened: OpenBackup, damage: Damage) -> None:
    still_listed(opened.device, [opened.backup])
    add_damage(job, opened.backup, damage)
    record_spread(job, opened.device, opened.backup, damage)
