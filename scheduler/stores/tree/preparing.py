"""Before a backup: finds what on the device can be built upon, and clears away what failed runs left."""

from collections.abc import Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from scheduler.errors import TransferError
from scheduler.findings import Findings
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Backup
from scheduler.stores.damage import MANIFEST_PATH, UNREADABLE, Damage
from scheduler.stores.interface import RECOVER_HINT
from scheduler.stores.tree.directory import DeviceDirectory
from scheduler.stores.tree.layout import is_undone_commit
from scheduler.stores.tree.repair import damaged_copy_ids
from scheduler.stores.tree.send_log import SendLog, Unfinished
from scheduler.stores.tree.transports.base import TreeParts


@dataclass(frozen=True)
class Groundwork:
    shareable: tuple[Backup, ...]  # Newest first.
    found_damage: dict[Backup, Damage]
    damaged_backups: frozenset[Backup]
    damaged_copies: frozenset[int]
    damaged_paths: frozenset[bytes]
    spare_listing: Manifest | None
    standing_trees: frozenset[str]
    unfinished: Unfinished | None
    names_to_avoid: frozenset[str]  # An overtaken writer may still write into these, or we resume from them.


def prepare_device(
    directory: DeviceDirectory, findings: Findings, damage: Mapping[str, Damage], log: SendLog
) -> Groundwork:
    transport, marker = directory.transport, directory.marker
    transport.watchdog.step("marking the start")
    trees = transport.list_trees()
    if is_undone_commit(marker, {name for name, parts in trees.items() if parts.has_manifest}):
        raise TransferError(
            f"{transport.device.name}: the marker names one tree, but only the other is complete",
            hint=RECOVER_HINT,
        )
    in_doubt = {*trees, *([marker.writer.tree] if marker.writer else [])}
    spare_listing = _find_spare_listing(directory, trees)
    unfinished = _find_unfinished(directory, trees, log)
    resumed = {unfinished.tree} if unfinished else set()
    stuck = _clear_leftovers(directory, trees.keys() - resumed, spare_listing is not None, findings)
    standing = [backup for backup in marker.backups if backup.tree in trees and trees[backup.tree].has_files]
    damaged = {backup: damage[backup.id] for backup in standing if backup.id in damage}
    found_damage = {backup: Damage(backup.entries) for backup in marker.backups if backup not in standing}
    return Groundwork(
        shareable=_find_shareable(directory, standing, damaged, findings, found_damage),
        found_damage=found_damage,
        damaged_backups=frozenset(damaged),
        damaged_copies=frozenset().union(*(damaged_copy_ids(directory, *pair) for pair in damaged.items())),
        damaged_paths=frozenset(path for found in damaged.values() for path in found.paths),
        spare_listing=spare_listing,
        standing_trees=frozenset(trees),
        unfinished=unfinished,
        names_to_avoid=frozenset(stuck | (resumed if directory.is_locked else in_doubt)),
    )


def _find_spare_listing(directory: DeviceDirectory, trees: Mapping[str, TreeParts]) -> Manifest | None:
    """None if there is no spare, or if it cannot be relied on."""
    marker = directory.marker
    if not marker.spare or marker.spare.tree not in trees or not trees[marker.spare.tree].has_files:
        return None
    listing = directory.manifests.find(marker.spare.manifest_sha256)
    is_usable = listing and listing.header.keeps == marker.abilities.keeps and marker.abilities.removes_lists
    return listing if is_usable else None


def _find_unfinished(
    directory: DeviceDirectory, trees: Mapping[str, TreeParts], log: SendLog
) -> Unfinished | None:
    marker, unfinished = directory.marker, log.take_charge()
    if not unfinished or not (marker.abilities.shares_files or directory.transport.is_local):
        return None
    is_listed = any(part and part.tree == unfinished.tree for part in (*marker.backups, marker.spare))
    is_there = unfinished.tree in trees and trees[unfinished.tree].has_files
    return unfinished if is_there and not is_listed else None


def _clear_leftovers(
    directory: DeviceDirectory, trees: set[str], keeps_spare: bool, findings: Findings
) -> set[str]:
    """Return those that will not go, as when someone has made a file in them immutable."""
    marker = directory.marker if keeps_spare else replace(directory.marker, spare=None)
    leftovers = sorted(trees - {part.tree for part in (*marker.backups, marker.spare) if part})
    if leftovers:
        directory.announce_writing(leftovers[0], marker)
        directory.withdraw_links()
    stuck = set()
    for tree in leftovers:
        try:
            directory.delete_trees([tree])
        except TransferError as error:
            stuck.add(tree)
            findings.remark(f"the old tree {tree} holds no backup, but takes room: {error}", degraded=True)
    return stuck


def _find_shareable(
    directory: DeviceDirectory,
    standing: list[Backup],
    damaged: Mapping[Backup, Damage],
    findings: Findings,
    found_damage: dict[Backup, Damage],
) -> tuple[Backup, ...]:
    """Only the first one's manifest is read here. The others are read if they turn out to be of use."""
    shareable: list[Backup] = []
    for backup in reversed(standing):
        if backup in damaged and not damaged[backup].is_all_listed:
            continue
        if shareable or directory.shareable_manifest(backup):
            shareable.append(backup)
        elif directory.manifest(backup) is None:
            found_damage[backup] = Damage(1, [(MANIFEST_PATH, UNREADABLE)])
            findings.remark(
                f"the manifest of the backup {backup.id} is damaged, so its files are copied afresh"
            )
    return tuple(shareable)
