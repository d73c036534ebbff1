"""Keeps the state's records of the backups in step with the devices."""

from collections.abc import Callable
from typing import TypeVar

from scheduler.formats.marker import Backup
from scheduler.job import Job
from scheduler.state import locks
from scheduler.state.records import DeviceUse, Verification
from scheduler.stores.damage import Damage
from scheduler.stores.interface import Store
from scheduler.stores.manifests import ManifestCache

T = TypeVar("T")


def change_device(store: Store, change: Callable[[], T]) -> T:
    """Make a change under the device's lock and its watchdog."""

    def locked() -> T:
        with store.writing():
            return change()

    return store.watchdog.watch(locked)


def record_space(job: Job, store: Store) -> DeviceUse:
    """The caller must run this under the store's watchdog."""
    space = store.space()
    unique = space.unique_bytes()
    by_id = {backup.id: unique.get(backup.id, 0) for backup in store.marker.backups}
    use = DeviceUse(space.used_bytes, by_id, space.backlog, space.left_to_prune)
    job.state.device_use.put(use, store.device.name)
    if space.free:
        job.state.free_bytes.put(space.free.bytes, store.device.name)
    return use


def record_damage(job: Job, backup: Backup, damage: Damage) -> None:
    """This tells `status`, and tells the device's next backup what it must not share."""
    verification = Verification(job.clock(), backup.manifest_sha256, damage.count, damage.paths)
    job.state.backup_checks.put(verification, backup.id)


def record_vanished(job: Job, backup: Backup) -> None:
    gone = Verification(job.clock(), backup.manifest_sha256, backup.entries, has_vanished=True)
    job.state.backup_checks.put(gone, backup.id)


def add_damage(job: Job, backup: Backup, damage: Damage) -> None:
    """Record what a reading of part of a backup found, beside what was known of the rest."""
    known = job.inventory().find(backup.id)
    earlier = known.damage if known else None
    if earlier and earlier.problem_count > len(earlier.damaged):
        return  # Too much is damaged to list, so nothing of this backup is shared anyway.
    merged = Damage(damage.count, list(damage.listed))
    for path in set(earlier.damaged if earlier else ()).difference(damage.paths):
        merged.add(path, "found earlier")
    record_damage(job, backup, merged)


def known_damage(verification: Verification) -> Damage:
    return Damage(verification.problem_count, [(path, "found earlier") for path in verification.damaged])


def clear_records_of_dropped_backups(job: Job) -> None:
    """The caller must be the job's writer. Devices that were taken out of the config keep theirs."""
    markers = [seen.marker for seen in job.state.last_seen.all().values() if seen.marker]
    ids = {backup.id for marker in markers for backup in marker.backups}
    for records in (job.state.backup_checks, job.state.backup_holds):
        for backup_id in records.all().keys() - ids:
            records.delete(backup_id)
    locks.remove_reader_locks(job.config.state_dir, ids)
    configured = [seen.marker for seen in map(job.last_seen, job.config.devices) if seen.marker]
    wanted = {
        part.manifest_sha256 for marker in configured for part in (*marker.backups, marker.spare) if part
    }
    if baseline := job.state.guard_baseline.get():
        wanted.add(baseline.manifest_sha256)
    ManifestCache(job.config.state_dir).prune(wanted)
