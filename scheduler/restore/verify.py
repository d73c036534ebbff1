"""Has a device check its backups, and records what it found."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from scheduler.config.model import Device
from scheduler.devices.bookkeeping import add_damage, record_damage
from scheduler.errors import BackupdError
from scheduler.formats.marker import Backup
from scheduler.job import Job
from scheduler.journal import record_ending
from scheduler.restore.catalog import OpenDevice, open_device, pick_backup
from scheduler.restore.traceless import find_traceless_changes
from scheduler.sources.roots import Roots
from scheduler.state import locks
from scheduler.state.records import Run, Verification
from scheduler.stores.damage import Damage
from scheduler.system.watchdog import Report
from scheduler.text import count_of, printable

DamageByBackup = list[tuple[Backup, Damage]]  # Oldest first.


@dataclass(frozen=True)
class Verified:
    run: Run
    backups: DamageByBackup  # It is empty if the verification could not finish.

    @property
    def damage(self) -> Damage:
        """Each damaged path once, however many backups it spoils."""
        listed = {path: problem for _, damage in self.backups for path, problem in damage.listed}
        return Damage(max([len(listed), *(damage.count for _, damage in self.backups)]), list(listed.items()))


def verify_device(
    job: Job, device: Device, report: Report | None = None, scheduled: bool = False
) -> tuple[Run, Damage]:
    """Check all its backups, and if scheduled the sources too. A failure is returned in the run."""
    verified = verify_backups(job, device, (), report, scheduled, with_sources=scheduled)
    return verified.run, verified.damage


def verify_backups(
    job: Job,
    device: Device,
    ids: Sequence[str],
    report: Report | None = None,
    scheduled: bool = False,
    with_sources: bool = False,
) -> Verified:
    """Check the backups with these ids, or all. A failure is returned in the run, not raised."""
    verified, problem = Verified(Run("verify", job.clock(), device.name, scheduled=scheduled), []), None
    run = verified.run
    with locks.reading(job.config.state_dir, locks.VERIFICATION):
        job.state.add_run(run)  # If we die, this is how `status` learns of it.
        try:
            with open_device(job, device, report) as opened:
                backups = [pick_backup(opened, backup_id) for backup_id in ids] or opened.backups
                verified = Verified(
                    run, opened.store.watchdog.watch(partial(check_and_record, job, opened, backups))
                )
                if with_sources:
                    run.warnings = opened.store.watchdog.watch(partial(_compare_with_sources, job, opened))
                    job.state.compared_at.put(job.clock(), device.name)
            run.entries = verified.backups[-1][0].entries
            if verified.damage.count:
                problem = BackupdError(verified.damage.summary(), repair_hint(len(opened.backups)))
        except BackupdError as error:
            problem = error
        except BaseException as error:
            record_ending(job, run, error)
            raise
        record_ending(job, run, problem)
    return verified


def _compare_with_sources(job: Job, opened: OpenDevice) -> tuple[str, ...]:
    """Return the warnings. Every device's next backup will read what is found, whatever it looks like."""
    store, manifest = opened.store, opened.store.manifest(opened.backups[-1])
    if not manifest or not (paths := find_traceless_changes(Roots(job.config), manifest, store.watchdog)):
        return ()
    for device in job.inventory().devices:
        if device.backups:
            known = job.state.traceless_changes.get(device.name) or ()
            job.state.traceless_changes.put(tuple(dict.fromkeys((*paths, *known))), device.name)
    return (
        f"{count_of(len(paths), 'source file')} changed without a trace, such as {printable(paths[0])}; "
        "the next backup stores them again",
    )


def repair_hint(backup_count: int) -> str:
    later = "its next backup copies them afresh" if backup_count == 1 else "later backups do not share them"
    return f"`backupd verify --repair` mends what it can; {later}"


def check_and_record(job: Job, opened: OpenDevice, backups: Sequence[Backup]) -> DamageByBackup:
    """The caller must run this under the store's watchdog."""
    with ExitStack() as held:
        for backup in backups:
            held.enter_context(locks.reading(job.config.state_dir, backup.id))
        found = list(opened.store.verify(backups))
    if any(damage.count for _, damage in found):
        left = still_listed(opened, backups)
        found = [(backup, damage) for backup, damage in found if backup in left]
    for backup, damage in found:
        record_damage(job, backup, damage)
    if len(backups) == len(opened.backups):
        job.state.verifications.put(
            Verification(job.clock(), run_id=job.state.runs(1)[0].id), opened.store.device.name
        )
    else:
        for backup, damage in found:
            record_spread(job, opened, backup, damage)
    return found


def still_listed(opened: OpenDevice, backups: Sequence[Backup]) -> list[Backup]:
    """What looks like damage may be a disk that was unplugged, or a backup that was dropped meanwhile."""
    reading = opened.store.read()
    listed = {backup.id for backup in (reading.marker.backups if reading.marker else backups)}
    if reading.presence == "absent" or not (left := [backup for backup in backups if backup.id in listed]):
        raise BackupdError(
            f"{opened.store.device.name} was detached or overwritten while it was read", "try again"
        )
    return left


def record_spread(job: Job, opened: OpenDevice, backup: Backup, damage: Damage) -> None:
    """A bad file spoils every backup that shares it, including those that nobody has read."""
    if opened.has_marker and damage.count:
        spread = opened.store.spread_of(backup, damage)
        for other in opened.backups:
            if other.id in spread:
                add_damage(job, other, spread[other.id])
