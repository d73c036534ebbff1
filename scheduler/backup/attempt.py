"""The work of one backup, from the sources to the chosen device."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from policies.model import Decision
from scheduler.backup.making_room import RoomMaker
from scheduler.backup.screening import Screening
from scheduler.config.public_copy import public_copy
from scheduler.devices.bookkeeping import (
    add_damage,
    clear_records_of_dropped_backups,
    known_damage,
    record_space,
)
from scheduler.devices.holds import deliver_holds
from scheduler.devices.reading import is_being_read
from scheduler.errors import BackupdError, DiskFull
from scheduler.findings import Findings
from scheduler.formats.ids import next_serial
from scheduler.formats.limits import describe_limits, keeps_that_matter
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Backup, Hold, Stamp
from scheduler.job import Job
from scheduler.retention.history import displaced_by
from scheduler.retention.inventory import Inventory, KnownBackup
from scheduler.retention.rules import Purpose, objection_to_dropping
from scheduler.sources.pull import pull_sources
from scheduler.sources.roots import Roots
from scheduler.sources.scan import Scan, scan_sources
from scheduler.state.records import Run
from scheduler.stores.interface import DeviceReading, Draft
from scheduler.stores.manifests import ManifestCache
from scheduler.stores.opening import own_places
from scheduler.system.memory import give_back_large_blocks

_MOST_SCANS = 3


@dataclass(frozen=True)
class Permissions:
    """The protections that the user has waived for this run."""

    allow_empty: bool
    make_room: bool


class Attempt:
    def __init__(
        self,
        job: Job,
        inventory: Inventory,
        readings: Mapping[str, DeviceReading],
        decision: Decision,
        permissions: Permissions,
        hold: Hold | None,
    ) -> None:
        assert decision.device is not None
        self.findings = Findings()
        self.device_was_touched = False
        self._job = job
        self._inventory = inventory
        self._readings = readings
        self._decision = decision
        self._hold = hold
        self._device = inventory.devices[decision.device]
        self._store = readings[self._device.name].store
        self._screening = Screening(job, self.findings, permissions.allow_empty)
        self._room = RoomMaker(job, self._store, displaced_by(inventory, decision), permissions.make_room)
        self._traceless_changes = job.state.traceless_changes.get(self._device.name) or ()
        self._committed: Backup | None = None
        self._copied_files = self._copied_bytes = 0

    def run(self) -> None:
        give_back_large_blocks()
        last = newest_manifest(self._job, self._inventory.backups(), self._readings)
        for reading in self._readings.values():
            if reading.store is not self._store:
                reading.store.close()  # This lets its disk be unmounted.
        self._store.watchdog.watch(partial(self._back_up, last))
        deliver_holds(self._job, [self._readings[self._device.name]])

    def record(self, run: Run) -> None:
        """Note what was made and dropped, whether or not the attempt came to its end."""
        left = {backup.id for backup in self._job.last_seen(self._device.device).backups}
        run.dropped = tuple(backup.id for backup in self._device.backups if backup.id not in left)
        run.dropped_for_room = tuple(backup_id for backup_id in self._room.given_up if backup_id not in left)
        if self._committed:
            run.backup = self._committed.id
            run.entries = self._committed.entries
            run.copied_files = self._copied_files
            run.copied_bytes = self._copied_bytes
            self._screening.record_success()
            self._room.record_success()
            if self._job.state.traceless_changes.get(self._device.name) == self._traceless_changes:
                self._job.state.traceless_changes.delete(self._device.name)
            clear_records_of_dropped_backups(self._job)

    def _back_up(self, last: Manifest | None) -> None:
        started = self._job.clock()
        self._store.watchdog.step(f"locking {self._device.name}")
        with self._store.writing():
            self._store_sources(started, last)
            record_space(self._job, self._store)  # By now the scan, which takes most memory, is freed.

    def _store_sources(self, started: float, last: Manifest | None) -> None:
        config, roots = self._job.config, Roots(self._job.config)
        pull_sources(config, roots, self._store.watchdog, self.findings)
        scan = self._scan(roots, last)
        self.device_was_touched = True
        draft = self._begin(scan)
        try:
            self._fill(draft, scan, last)
            self._committed = draft.commit(self._stamp(started), self._hold, self._choose_displaced)
        except DiskFull as error:
            raise self._room.explain_full_disk(draft, error) from error
        finally:
            for backup, damage in draft.found_damage.items():
                add_damage(self._job, backup, damage)
        draft.tidy(public_copy(config))

    def _scan(self, roots: Roots, last: Manifest | None) -> Scan:
        config, watchdog = self._job.config, self._store.watchdog
        scan = scan_sources(
            config, roots, own_places(config, self._store.marker.identity.job), watchdog, self.findings
        )
        scan.to_reread = frozenset(self._traceless_changes)
        scan.require_still_mounted()
        watchdog.step("looking the changes over")
        self._screening.check(scan, last)
        return scan

    def _begin(self, scan: Scan) -> Draft:
        self._store.try_out()
        for limit in describe_limits(keeps_that_matter(self._store.marker.abilities.keeps, scan.listing)):
            self.findings.remark(f"{self._device.name} {limit}")
        damage = {backup.id: known_damage(backup.damage) for backup in self._device.backups if backup.damage}
        for backup in self._device.backups:
            if backup.damage and backup.damage.has_vanished:
                self.findings.remark(f"the files of the backup {backup.id} were gone", degraded=True)
        return self._store.begin(scan, self.findings, damage, self._device.writes_in_place)

    def _fill(self, draft: Draft, scan: Scan, last: Manifest | None) -> None:
        """Look before committing: what was really stored is screened as the scan was."""
        for scans in range(1, _MOST_SCANS + 1):
            filled = draft.fill(self._backups_to_give_up(draft, scan))
            self._copied_files += filled.copied_files
            self._copied_bytes += filled.copied_bytes
            scan.require_still_mounted()
            vanished = [*scan.vanished, *filled.vanished_directories]
            if not vanished or scans == _MOST_SCANS:
                break
            # The directory may only have been moved, and would then be in no backup of this time.
            scan = self._scan(scan.roots, last)
            draft.revise(scan)
        self._screening.refuse_vanished(vanished, last)
        if filled.sources_moved:
            self._screening.check(scan, last)
        scan.forget_doubtful_ctimes()

    def _backups_to_give_up(self, draft: Draft, scan: Scan) -> list[Backup]:
        if not self._device.writes_in_place:
            return self._room.choose(draft)
        displaced = self._choose_displaced()
        self._room.require_fit_in_place(draft, displaced, scan.listing)
        return displaced

    def _choose_displaced(self) -> list[Backup]:
        """The policy's choice, checked against all that has happened since it was made."""
        inventory = self._job.inventory()
        device = inventory.of(self._device.device)
        self._refuse_new_damage(device.backups)
        displaced = []
        for backup in self._room.still_to_displace(device):
            is_read = is_being_read(self._job, self._store, backup)
            objection = objection_to_dropping(inventory, backup, Purpose.DISPLACE, is_read)
            if objection is None:
                displaced.append(backup.backup)
            elif device.capacity > 1:
                self.findings.remark(
                    f"{backup.id} {objection.reason}, so {device.name} keeps one backup more for now"
                )
            else:
                cause = "was put on hold during the backup" if backup.hold else objection.reason
                raise BackupdError(f"{device.name} {cause}, and keeps its old backup")
        return displaced

    def _refuse_new_damage(self, backups: Sequence[KnownBackup]) -> None:
        """The new backup may share the files in which a verification has just found it."""
        before = {backup.id: set(backup.damage.damaged) for backup in self._device.backups if backup.damage}
        if any(
            backup.damage and set(backup.damage.damaged) - before.get(backup.id, set()) for backup in backups
        ):
            raise BackupdError(f"damage was found on {self._device.name} during the backup", "run it again")

    def _stamp(self, started: float) -> Stamp:
        last, ended = self._inventory.last_stamp, max(started, self._job.clock())
        markers = (device.last_seen.marker for device in self._inventory.devices)
        serials = [marker.last_serial for marker in markers if marker] + ([last.serial] if last else [])
        serial = next_serial(max(serials, default=0), started)
        if last is None:
            return Stamp(
                started, ended, serial, policy_count=1, first_backup_time=started, advanced_at=started
            )
        advances = self._decision.advances
        advanced_at = started if advances else min(last.advanced_at or last.started, started)
        first = min(last.first_backup_time, started)
        predecessors_ended = max(last.ended, last.predecessors_ended)
        return Stamp(
            started, ended, serial, last.policy_count + advances, first, advanced_at, predecessors_ended
        )


def newest_manifest(
    job: Job, backups: Sequence[KnownBackup], readings: Mapping[str, DeviceReading]
) -> Manifest | None:
    """The first that can be had of these backups, which must come newest first."""
    cache = ManifestCache(job.config.state_dir)
    for known in backups:
        reading = readings[known.device.name]
        if reading.presence == "present":
            manifest = reading.store.watchdog.watch(partial(reading.store.manifest, known.backup))
        else:
            manifest = cache.find(known.backup.manifest_sha256)
        if manifest:
            return manifest
    return None
