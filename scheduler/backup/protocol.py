"""The order of writes that keeps a complete backup on the device at every instant.

1. Record in the marker that the spare tree is in doubt.
2. Bring the spare tree to the scan's state, sharing unchanged files with the committed tree.
3. Write its manifest, and flush.
4. Replace the marker. This is the commit.
5. Remove from the old tree what the new one does not share, flush, and record that it is a sound spare.
"""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress

from msgspec.structs import replace

from scheduler.backup import compare
from scheduler.backup.audit import find_mismatch
from scheduler.backup.findings import Findings
from scheduler.backup.scan import Scan
from scheduler.backup.stage import Stage
from scheduler.devices.manifests import ManifestCache
from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.rsync_output import DiskFull, TransferError
from scheduler.errors import BackupdError
from scheduler.formats.layout import files_of, manifest_of
from scheduler.formats.listing import FRESH
from scheduler.formats.manifest import Header, Manifest
from scheduler.formats.marker import TREE_NAMES, Backup, Marker, Stamp, TreeName, other_tree
from scheduler.job import Job
from scheduler.state import locks
from scheduler.state.records import Verification
from scheduler.text import format_size

_PARTS = [part for tree in TREE_NAMES for part in (files_of(tree) + "/", manifest_of(tree))]


class Overwrite:
    """One backup onto one device."""

    def __init__(
        self, job: Job, transport: Transport, marker: Marker, scan: Scan, findings: Findings
    ) -> None:
        self.committed: Backup | None = None
        self._job, self._transport, self._marker, self._scan = job, transport, marker, scan
        self._device, self._pulse, self._findings = transport.device, transport.pulse, findings
        self._manifests = ManifestCache(job.config.state_dir)
        self._old = marker.backup
        self._tree: TreeName = "a"
        if self._old:
            self._tree = self._old.tree if self._device.in_place else other_tree(self._old.tree)
        self._parts = transport.existing(_PARTS)
        self._damage = self._known_damage()
        self._basis = self._find_basis()
        self._names_were_dropped = compare.drop_unstorable_names(
            scan.listing, marker.abilities.keeps, findings
        )

    def run(self, make_stamp: Callable[[], Stamp]) -> None:
        reuse = self._can_reuse_tree()
        self._mark_changes(reuse)
        self._begin()
        try:
            self._build(reuse)
            backup = self._write_manifest(make_stamp())
        except DiskFull as error:
            raise self._explain_full_disk() from error
        self._commit(backup)
        self._trim()

    def fresh_totals(self) -> tuple[int, int]:
        """The files that this backup does not share with the old one, and their bytes."""
        count = size = 0
        for row in self._scan.listing.marked_stats(FRESH):
            if stat.S_ISREG(row[0]):
                count, size = count + 1, size + row[4]
        return count, size

    def _known_damage(self) -> Verification | None:
        verification = self._job.verification_of(self._device)
        return verification if verification and verification.problem_count else None

    def _find_basis(self) -> Manifest | None:
        """The old backup's manifest, if its files may be shared."""
        if self._old is None:
            return None
        self._refuse_undone_commit(self._old)
        if not self._has_tree(self._old.tree):
            self._findings.remark("the old backup's files were gone", degraded=True)
            return None
        manifest = self._manifests.find(self._old, self._transport)
        if manifest is None:
            self._findings.remark("the old backup's manifest is damaged, so everything was copied afresh")
        elif manifest.header.keeps == self._marker.abilities.keeps:
            return None if self._damage and self._damage.copy_everything else manifest
        return None

    def _refuse_undone_commit(self, old: Backup) -> None:
        """A far end that loses power can bring back an old marker, which names the tree that was trimmed."""
        if manifest_of(old.tree) not in self._parts and manifest_of(other_tree(old.tree)) in self._parts:
            raise TransferError(
                f"{self._device.name}: the marker names one tree, but only the other is complete",
                hint="its data is kept: run `backupd recover`",
            )

    def _has_tree(self, tree: TreeName) -> bool:
        """Not if it is a symlink, through which rsync would write and delete outside the device."""
        return files_of(tree) + "/" in self._parts

    def _can_reuse_tree(self) -> bool:
        is_sound = (self._marker.spare_ready or self._device.in_place) and self._has_tree(self._tree)
        return bool(self._basis and is_sound and self._marker.abilities.removes_lists)

    def _mark_changes(self, reuse: bool) -> None:
        self._pulse.step("comparing with the device's backup")
        if self._device.in_place and not reuse:
            self._basis = None
        target = compare.EMPTY if not reuse else compare.ITSELF if self._device.in_place else compare.TWIN
        old = self._basis.directories() if self._basis else ()
        compare.mark_changes(self._scan.listing, old, target, self._damage.damaged if self._damage else ())

    def _begin(self) -> None:
        self._pulse.step("marking the start")
        self._require_same_device()
        if self._device.in_place and self._old:
            self._require_free_to_overwrite()
            self._require_room_in_place(self._old)
            self._write_marker(replace(self._marker, backup=None, spare_ready=False))
            self._transport.delete(manifest_of(self._tree))
        elif self._marker.spare_ready:
            self._write_marker(replace(self._marker, spare_ready=False))
        if self._marker.backup is None and self._has_tree(other_tree(self._tree)):
            self._delete_tree(other_tree(self._tree))

    def _build(self, reuse: bool) -> None:
        mismatch = self._fill_tree(reuse)
        if mismatch and reuse:
            self._require_same_device()
            self._findings.remark(f"the device's standing tree was altered ({mismatch}), and was rebuilt")
            self._mark_changes(reuse=False)
            mismatch = self._fill_tree(reuse=False)
        if mismatch:
            raise TransferError(f"{self._device.name} did not store what it was sent: {mismatch}")

    def _fill_tree(self, reuse: bool) -> str | None:
        """Return how the result differs from the listing, if it does."""
        transport, tree = self._transport, files_of(self._tree)
        self._pulse.step("clearing the spare tree")
        if reuse:
            transport.remove_paths(tree, self._obsolete())
        else:
            self._delete_tree(self._tree)
            transport.make_directories(tree)
        basis = files_of(self._old.tree) if self._old and self._basis and not self._device.in_place else None
        stage = Stage(transport, self._scan, tree, basis, self._findings)
        stage.fill(may_recurse=not reuse and not self._names_were_dropped)
        self._pulse.step("checking the new tree")
        return find_mismatch(transport, self._scan.listing, tree)

    def _write_manifest(self, stamp: Stamp) -> Backup:
        self._pulse.step("writing the manifest")
        scan, entries = self._scan, len(self._scan.listing)
        files, size = scan.listing.file_totals()
        sources = tuple(root.source.stored_as for root in scan.roots.all)
        mounts = tuple(os.fsdecode(path or b"/") for path in scan.mounts)
        keeps = self._marker.abilities.keeps
        header = Header(
            self._marker.identity, stamp, keeps, sources, mounts, entries, files, size, scan.sparse
        )
        digest, manifest = self._manifests.add(header, scan.listing)
        self._transport.store(manifest_of(self._tree), manifest.path)
        self._pulse.step("flushing")
        self._transport.flush()
        return Backup(self._tree, digest, stamp, entries, size)

    def _commit(self, backup: Backup) -> None:
        self._pulse.step("committing")
        self._require_same_device()
        if self._marker.backup:
            self._require_free_to_overwrite()
            if self._known_damage() not in (None, self._damage):
                raise BackupdError(
                    f"damage was found on {self._device.name} during the backup", "run it again"
                )
        self._write_marker(replace(self._marker, backup=backup))
        self.committed = backup

    def _trim(self) -> None:
        if self._old is None or self._device.in_place:
            return
        self._pulse.step("trimming the old tree")
        if self._basis is None or not self._marker.abilities.removes_lists:
            self._delete_tree(self._old.tree)
            return
        self._transport.delete(manifest_of(self._old.tree))
        self._transport.remove_paths(files_of(self._old.tree), self._obsolete())
        self._transport.flush()
        self._pulse.step("marking the end")
        self._write_marker(replace(self._marker, spare_ready=True))

    def _obsolete(self) -> Iterator[bytes]:
        return compare.obsolete_paths(self._scan.listing, self._basis.directories() if self._basis else ())

    def _delete_tree(self, tree: TreeName) -> None:
        # The manifest first: a tree that has one is whole.
        self._transport.delete(manifest_of(tree))
        self._transport.delete(tree)

    def _write_marker(self, marker: Marker) -> None:
        self._pulse.check()
        self._marker = marker = replace(marker, hold=self._job.state.holds.get(self._device.name))
        self._transport.write_marker(marker)
        self._job.record_marker(self._device, marker)

    def _require_same_device(self) -> None:
        """A far end may have unmounted or swapped its disk since we last looked."""
        if self._transport.read_marker() != self._marker:
            raise TransferError(f"{self._device.name} was detached or changed during the backup")

    def _require_free_to_overwrite(self) -> None:
        name = self._device.name
        if self._job.hold_on(self._device):
            raise BackupdError(f"{name} was put on hold during the backup, and keeps its old one")
        if locks.is_being_read(self._job.config.state_dir, name):
            raise BackupdError(
                f"{name} is being read by a restore or a verification, and keeps its old backup"
            )

    def _require_room_in_place(self, old: Backup) -> None:
        free, size = self._transport.free_bytes(), self._scan.listing.file_totals()[1] - self._scan.hole_bytes
        if free is not None and size > old.size + free:
            raise DiskFull(
                f"{self._device.name} is too small: the backup needs {format_size(size)}, "
                f"and there is room for {format_size(old.size + free)}",
                hint="exclude something, or use a larger device",
            )

    def _explain_full_disk(self) -> DiskFull:
        needed = self.fresh_totals()[1]
        with suppress(BackupdError):
            self._delete_tree(self._tree)
        free = self._transport.free_bytes()
        return DiskFull(
            f"{self._device.name} is full: this backup needs {format_size(needed)} of free space"
            + ("" if free is None else f", and {format_size(free)} is free"),
            hint=("its old backup is intact. " if self._marker.backup else "")
            + "Free some space, exclude something, or see `overwrite: in-place`",
        )
