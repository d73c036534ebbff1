"""The order of writes that keeps every listed backup whole at every instant.

1. Replace the marker with one that lists neither the spare nor any backup that is given up.
2. Bring one of those trees, or a new one, to the scan's state, sharing files with the backups.
3. Write its manifest, and flush.
4. Replace the marker with one that lists it, and not the backups that it displaces. This is the commit.
5. Remove from a displaced tree what the new one does not share, flush, and list it as the spare.
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from scheduler.errors import TransferError
from scheduler.findings import Findings, Trouble
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Listing
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Backup, Hold, Spare, Stamp
from scheduler.sources.scan import Scan
from scheduler.stores.damage import Damage
from scheduler.stores.header import make_header
from scheduler.stores.interface import Draft, Filled
from scheduler.stores.ledger import (
    BLOCK_BYTES,
    MANIFEST_BYTES_PER_ENTRY,
    directory_bytes,
    in_blocks,
)
from scheduler.stores.space import Room
from scheduler.stores.tree.audit import Audit, audit_tree
from scheduler.stores.tree.directory import DeviceDirectory
from scheduler.stores.tree.filling import Filling
from scheduler.stores.tree.layout import files_of, kinds_left_out, manifest_of, new_tree_name
from scheduler.stores.tree.moves import follow_moves
from scheduler.stores.tree.names import drop_unstorable_names
from scheduler.stores.tree.plan import make_plan, take_common_part
from scheduler.stores.tree.preparing import Groundwork, prepare_device
from scheduler.stores.tree.repair import damage_at, missing_among
from scheduler.stores.tree.resuming import Resumption
from scheduler.stores.tree.send_log import SendLog
from scheduler.stores.tree.sharing import Sharing

_MOST_SOURCES_FOR_RECURSION = 256  # A glob may match thousands.
_NO_STAMP = Stamp(0, 0, 0, 0, 0)  # For the listing of a tree that is no backup.


class _Workplace(NamedTuple):
    tree: str
    present: Manifest | None  # What it holds. None: it must be made afresh.


def begin_draft(
    directory: DeviceDirectory, scan: Scan, findings: Findings, damage: Mapping[str, Damage], in_place: bool
) -> Draft:
    log = SendLog(directory)
    groundwork = prepare_device(directory, findings, damage, log)
    draft = TreeDraft(directory, groundwork, log, scan, findings, in_place)
    draft.compare()
    draft.survey_unfinished_tree()
    return draft


class TreeDraft(Draft):
    def __init__(
        self,
        directory: DeviceDirectory,
        groundwork: Groundwork,
        log: SendLog,
        scan: Scan,
        findings: Findings,
        in_place: bool,
    ) -> None:
        self._directory = directory
        self._transport = directory.transport
        self._watchdog = directory.transport.watchdog
        self._keeps = directory.marker.abilities.keeps
        self._groundwork = groundwork
        self._log = log
        self._resumption = Resumption(directory, log, groundwork.unfinished)
        self._scan = scan
        self._findings = findings
        self._in_place = in_place
        self._shareable = list(groundwork.shareable)  # Newest first.
        self._damaged_copies = set(groundwork.damaged_copies)
        self._sharing = Sharing(self._transport, scan, self._damaged_copies)
        self._standing_trees = set(groundwork.standing_trees)
        self._names_were_dropped = False
        self._workplace: _Workplace | None = None
        self._displaced: Sequence[Backup] = ()

    @property
    def _basis(self) -> Backup | None:
        return self._shareable[0] if self._shareable else None

    @property
    def found_damage(self) -> Mapping[Backup, Damage]:
        return self._groundwork.found_damage

    def compare(self) -> None:
        """Find the stored files that can stand for the scan's, in our own tree if it has been filled."""
        self._watchdog.step("comparing with the device's backups")
        self._names_were_dropped |= drop_unstorable_names(self._scan.listing, self._transport, self._findings)
        self._sharing = Sharing(self._transport, self._scan, self._damaged_copies)
        if self._workplace and self._workplace.present:
            self._sharing.inherit(self._workplace.present.directories(), self._workplace.tree)
        elif self._basis and (manifest := self._directory.manifest(self._basis)):
            self._sharing.inherit(manifest.directories(), self._basis.tree)
        else:
            self._sharing.inherit_nothing()
        if self._shareable and not self._in_place:
            self._sharing.search(
                self._directory.ledger(), self._shareable, self._directory.shareable_manifest
            )
        self._sharing.measure_holes()

    def survey_unfinished_tree(self) -> None:
        """It stays only if it is of use, and if no backup would have to go for the room that it takes."""
        directory = self._directory
        if not (unfinished := self._groundwork.unfinished):
            return
        basis = directory.manifest(self._basis) if self._basis else None
        directory.reusable = self._resumption.survey(self._scan, self._sharing.unshared, basis)
        free = directory.free_space() if directory.marker.backups else None
        if self._resumption.is_of_no_use or (free and any(free.lacking_for(self.needs()))):
            directory.announce_writing(unfinished.tree, directory.marker)
            self._resumption.discard()

    def needs(self, giving_up: Collection[Backup] = ()) -> Room:
        listing, marker = self._scan.listing, self._directory.marker
        copied = EntrySet(listing.directories.values() if self._basis in giving_up else ())
        copied.update(self._sharing.unshared)
        moved = (path for path, origin in self._sharing.origins.items() if origin.backup in giving_up)
        for entry in listing.find_all(moved if giving_up else ()):
            copied.add(entry)
        sizes = array("Q", (in_blocks(size) for _, size in copied.stored_sizes()))
        standing = marker.spare.directories if marker.spare else 0
        if self._workplace:
            standing = len(listing.directories)
        directories = sum(map(directory_bytes, listing.directories.values())) - BLOCK_BYTES * standing
        manifest = in_blocks(MANIFEST_BYTES_PER_ENTRY * len(listing) + 1)
        inodes = len(sizes) + max(0, len(listing.directories) - standing) + 2
        return Room(sum(sizes) + max(0, directories) + manifest, inodes)

    def growth(self) -> Iterator[tuple[bytes, int]]:
        return self._sharing.unshared.stored_sizes()

    def fill(self, giving_up: Sequence[Backup] = ()) -> Filled:
        if giving_up or self._workplace is None:
            self._start(giving_up)
        assert self._workplace is not None
        was_standing = self._workplace.present is not None
        filled, audit = self._fill_tree(self._workplace)
        if (audit.mismatch and was_standing) or audit.altered:
            self._directory.require_unchanged()
            self._mend(audit)
            again, audit = self._fill_tree(self._workplace)
            filled = filled.followed_by(again)
        if audit.mismatch:
            raise TransferError(
                f"{self._transport.device.name} did not store what it was sent: {audit.mismatch}"
            )
        return filled

    def _mend(self, audit: Audit) -> None:
        """An altered file may be one that the backups share, so it must be copied from the source."""
        assert self._workplace is not None
        if self._basis and audit.altered:
            self._groundwork.found_damage.update(damage_at(self._directory, self._basis, audit.altered))
        for entry in self._scan.listing.find_all(audit.altered):
            self._findings.add(Trouble.ALTERED, entry.path)
            self._damaged_copies.add(entry.copy_id)
        if audit.mismatch:
            self._findings.remark(
                f"the device's standing tree was altered ({audit.mismatch}), and was rebuilt"
            )
            self._workplace = _Workplace(self._workplace.tree, None)
        else:
            self._take_own_tree_as_present()
        self._forget_sharing()

    def _take_own_tree_as_present(self) -> None:
        assert self._workplace is not None
        header = make_header(self._directory.marker, self._scan, _NO_STAMP)
        _, present = self._directory.manifests.add(header, self._scan.listing)
        self._workplace = _Workplace(self._workplace.tree, present)

    def _start(self, giving_up: Sequence[Backup]) -> None:
        marker, basis = self._directory.marker, self._basis
        workplace = self._workplace = self._workplace or self._choose_workplace(giving_up)
        kept = [backup for backup in marker.backups if backup not in giving_up]
        self._directory.announce_writing(workplace.tree, replace(marker.with_backups(kept), spare=None))
        if giving_up:
            self._directory.withdraw_links()
        trees = [part.tree for part in (*giving_up, marker.spare) if part]
        self._directory.delete_trees([tree for tree in trees if tree != workplace.tree])
        if any(backup.tree == workplace.tree for backup in giving_up):
            self._transport.delete(manifest_of(workplace.tree))
        self._shareable = [backup for backup in self._shareable if backup in kept]
        while self._shareable and not self._directory.shareable_manifest(self._shareable[0]):
            del self._shareable[0]
        is_inherited_in_place = basis and basis.tree == workplace.tree and workplace.present
        if basis in giving_up and not is_inherited_in_place:
            self._forget_sharing()
        for path, origin in list(self._sharing.origins.items()):
            if origin.backup in giving_up and (entry := self._scan.listing.find(path)):
                self._sharing.unshare(entry)

    def _choose_workplace(self, giving_up: Sequence[Backup]) -> _Workplace:
        """A tree that is there costs only its differences, and a new one a link for every file."""
        marker, groundwork = self._directory.marker, self._groundwork
        if self._in_place and self._basis and self._basis in giving_up and marker.abilities.removes_lists:
            return _Workplace(self._basis.tree, self._directory.manifest(self._basis))
        if marker.spare and groundwork.spare_listing:
            return _Workplace(marker.spare.tree, groundwork.spare_listing)
        for backup in giving_up:
            if manifest := self._recyclable_manifest(backup):
                return _Workplace(backup.tree, manifest)
        taken = {backup.tree for backup in marker.backups if backup not in giving_up}
        return _Workplace(new_tree_name(taken | groundwork.names_to_avoid), None)

    def _recyclable_manifest(self, backup: Backup) -> Manifest | None:
        is_sound = backup in self._groundwork.shareable and backup not in self._groundwork.damaged_backups
        can_trim = self._directory.marker.abilities.removes_lists
        return self._directory.shareable_manifest(backup) if is_sound and can_trim else None

    def _forget_sharing(self) -> None:
        self._scan.listing.forget_stored_files()
        self.compare()

    def _fill_tree(self, workplace: _Workplace) -> tuple[Filled, Audit]:
        tree, listing = files_of(workplace.tree), self._scan.listing
        self._watchdog.step("clearing the spare tree")
        if workplace.present is None:
            self._directory.delete_trees(self._standing_trees & {workplace.tree})
            self._standing_trees.add(workplace.tree)
            self._transport.make_directories(tree)
        present = follow_moves(self._transport, tree, workplace.present, listing) if workplace.present else ()
        plan = make_plan(listing, present, kinds_left_out(self._keeps))
        if self._in_place:
            plan.directories_to_send.update(self._groundwork.damaged_paths & listing.directories.keys())
        basis = files_of(self._basis.tree) if self._basis else None
        fits_command_line = len(self._scan.roots.all) <= _MOST_SOURCES_FOR_RECURSION
        may_recurse = workplace.present is None and not self._names_were_dropped and fits_command_line
        log = partial(self._log.add, workplace.tree)
        if workplace.present and not self._directory.marker.backups:
            # What it keeps of a backup that was given up is as good as sent.
            log(EntrySet(listing.directories.values()))
        filling = Filling(self._transport, self._scan, plan, tree, basis, self._findings, log)
        take_over = partial(self._resumption.take_over, workplace.tree)
        filled = filling.run(self._sharing.origins, may_recurse, take_over)
        self._blame_missing_files(filling.unlinked_files)
        self._watchdog.step("checking the new tree")
        return filled, audit_tree(self._transport, listing, tree)

    def _blame_missing_files(self, unlinked: Sequence[bytes]) -> None:
        """A link also fails if the file has too many, so the backup that should hold it is looked at."""
        old_paths: dict[Backup, set[bytes]] = defaultdict(set)
        for path in unlinked:
            backup, old_path = self._sharing.origins.get(path) or (self._basis, path)
            assert backup is not None
            old_paths[backup].add(old_path)
        for backup, paths in old_paths.items():
            if damage := missing_among(self._directory, backup, paths):
                self._groundwork.found_damage[backup] = damage
                self._findings.remark(f"the backup {backup.id} has {damage.summary()}")

    def revise(self, scan: Scan) -> None:
        self._take_own_tree_as_present()
        self._scan = scan
        self.compare()

    def commit(self, stamp: Stamp, hold: Hold | None, displaced: Callable[[], Sequence[Backup]]) -> Backup:
        assert self._workplace is not None
        tree, marker = self._workplace.tree, self._directory.marker
        self._watchdog.step("writing the manifest")
        header = make_header(marker, self._scan, stamp)
        digest, manifest = self._directory.manifests.add(header, self._scan.listing)
        self._transport.store(manifest_of(tree), manifest.path)
        self._watchdog.step("flushing")
        self._transport.flush()
        self._watchdog.step("committing")
        backup = Backup(tree, digest, stamp, header.entries, header.size, hold)
        self._displaced = displaced()
        kept = [other for other in marker.backups if other not in self._displaced]
        self._directory.replace_marker(replace(marker.with_backups([*kept, backup]), writer=None, hold=None))
        self._log.delete()
        return backup

    def tidy(self, config_copy: bytes) -> None:
        try:
            self._directory.publish(config_copy)
        except TransferError as error:
            self._findings.remark(f"the links and the config's copy on the device were not renewed: {error}")
        if not self._displaced:
            return
        self._watchdog.step("trimming the old tree")
        recyclable = ((backup, self._recyclable_manifest(backup)) for backup in reversed(self._displaced))
        spare = next(((backup.tree, manifest) for backup, manifest in recyclable if manifest), None)
        self._directory.delete_trees(
            [old.tree for old in self._displaced if not spare or old.tree != spare[0]]
        )
        if spare:
            self._make_spare(*spare)

    def _make_spare(self, tree: str, manifest: Manifest) -> None:
        self._transport.delete(manifest_of(tree))
        present = follow_moves(self._transport, files_of(tree), manifest, self._scan.listing)
        self._sharing.unshared.clear()  # It would keep the scan's directories in memory.
        common = Listing()
        self._transport.remove_paths(files_of(tree), take_common_part(present, self._scan.listing, common))
        self._transport.flush()
        header = replace(manifest.header, stamp=_NO_STAMP, entries=len(common))
        digest, _ = self._directory.manifests.add(header, common)
        self._watchdog.step("marking the end")
        spare = Spare(tree, digest, len(common.directories))
        self._directory.replace_marker(replace(self._directory.marker, spare=spare))

    def abort(self) -> None:
        writer = self._directory.marker.writer
        if self._workplace and writer and writer.tree == self._workplace.tree:
            self._directory.require_unchanged()
            self._directory.delete_trees([writer.tree])
            self._resumption.discard()
            self._log.delete()
