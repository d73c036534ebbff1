"""One run: read the devices, decide, make the attempt between the hooks, and write the journal."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from policies.model import Decision
from scheduler.agenda import wait_before
from scheduler.backup.attempt import Attempt, Permissions
from scheduler.backup.hooks import run_all_hooks, run_hook
from scheduler.devices.holds import deliver_holds
from scheduler.devices.reading import is_being_read, read_devices, require_initialised
from scheduler.errors import BackupdError, Busy, Suspicious, TransferError, UsageError
from scheduler.formats.marker import Hold
from scheduler.job import Job
from scheduler.journal import close_abandoned_runs, record_ending
from scheduler.retention.history import displaced_by, history_of
from scheduler.retention.inventory import Inventory, KnownDevice
from scheduler.retention.rules import Purpose, name_of, objection_to_dropping
from scheduler.state.records import Run
from scheduler.stores.interface import NEW_DEVICE_HINT, DeviceReading
from scheduler.system.laptop import staying_awake
from scheduler.system.watchdog import Report, Stalled
from scheduler.text import format_time, printable

Readings = Mapping[str, DeviceReading]


@dataclass(frozen=True)
class Request:
    device: str | None = None  # None leaves the choice to the policy.
    scheduled: bool = False
    allow_empty: bool = False
    make_room: bool = False  # Drop whatever it takes, even if that flushes the history.
    hold: Hold | None = None  # For the new backup.


def run_backup(job: Job, request: Request = Request(), report: Report | None = None) -> Run | None:
    """The caller must be the job's writer. A failure is returned, unless the journal cannot record it.

    None means that the run was scheduled, but that nothing is due.
    """
    if request.device is not None:
        job.device(request.device)
    with read_devices(job, report=report) as readings:
        require_initialised(job, readings.values())
        close_abandoned_runs(job)
        deliver_holds(job, readings.values())
        inventory = job.inventory()
        decision = decide(job, inventory, request)
        if request.scheduled and not _is_due(job, inventory, readings, decision):
            return None
        refuse_if_too_soon(job, inventory, decision)
        name = None if decision.device is None else inventory.devices[decision.device].name
        run = job.state.add_run(Run("backup", job.clock(), name, decision.reason, request.scheduled))
        try:
            require_allowed(job, inventory, readings, decision)
        except BackupdError as error:
            record_ending(job, run, error)
        else:
            permissions = Permissions(request.allow_empty, request.make_room)
            attempt = Attempt(job, inventory, readings, decision, permissions, request.hold)
            with staying_awake("A backup is running", job.config.keep_awake):
                _attempt_between_hooks(job, run, attempt, readings)
    if run.outcome in ("failed", "blocked") and (failures := _run_failure_hooks(job, run)):
        run.warnings += tuple(failures)
        with suppress(BackupdError):  # The hooks must not run a second time for this.
            job.state.update_run(run)
    return run


@contextmanager
def failure_hooks_on_error(job: Job) -> Iterator[None]:
    """Run `on_failure` for what is raised, as when the state's disk is full, and then raise it."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, UsageError | Busy):
            _run_failure_hooks(job, Run("backup", job.clock(), outcome="failed", error=printable(str(error))))
        raise


def _run_failure_hooks(job: Job, run: Run) -> list[str]:
    return run_all_hooks(job.config, "on_failure", job.config.hooks.on_failure, _facts(run))


def decide(job: Job, inventory: Inventory, request: Request) -> Decision:
    history, now = history_of(inventory), job.clock()
    if request.scheduled:
        return job.planner.next_backup(history, now)
    if request.device is None:
        return job.planner.backup_now(history, now)
    return job.planner.backup_onto(history, now, job.config.devices.index(job.device(request.device)))


def refuse_if_too_soon(job: Job, inventory: Inventory, decision: Decision) -> None:
    """Nothing is wrong with the job then, so this is no failure for the journal or the hooks."""
    if decision.device is not None or job.state.suspicion.get():
        return
    later = job.planner.next_backup(history_of(inventory), job.clock())
    if later.device is not None and (device := inventory.devices[later.device]).capacity > 1:
        raise Busy(
            f"no backup was made: {decision.reason}",
            hint=f"the next is due at {format_time(later.due_at)}. "
            f"`backupd backup --device {shlex.quote(device.name)}` displaces an older one now",
        )


def _is_due(job: Job, inventory: Inventory, readings: Readings, decision: Decision) -> bool:
    if decision.device is None or decision.due_at > job.clock() or job.state.suspicion.get():
        return False
    device = inventory.devices[decision.device]
    return not wait_before(job, decision) and not _must_wait_for_reader(job, device, readings[device.name])


def _must_wait_for_reader(job: Job, device: KnownDevice, reading: DeviceReading) -> bool:
    """A device for several backups just keeps one more for a while, so its readers delay nothing."""
    if device.capacity > 1 or device.newest is None:
        return False
    return reading.store.watchdog.watch(partial(is_being_read, job, reading.store, device.newest))


def require_allowed(job: Job, inventory: Inventory, readings: Readings, decision: Decision) -> None:
    if suspicion := job.state.suspicion.get():
        raise Suspicious(suspicion.evidence)
    if decision.device is None:
        raise BackupdError(
            f"no device can take a backup now: {decision.reason}", _hint_for(inventory, readings, decision)
        )
    device = inventory.devices[decision.device]
    if (reading := readings[device.name]).presence != "present":
        raise reading.refusal()
    if device.hold:
        raise BackupdError(
            f"{device.name} is held: {device.hold.reason}", f"`backupd release {device.name}` frees it"
        )
    displaced = displaced_by(inventory, decision)
    is_stuck = not displaced and len(device.backups) >= device.capacity
    if is_stuck and device.capacity > 1:
        raise BackupdError(
            f"{device.name} has its {device.capacity} backups, and none of them may be dropped",
            hint="release one (`backupd list` shows the holds), or raise max_backups",
        )
    is_read = _must_wait_for_reader(job, device, reading)
    for backup in device.backups if is_stuck else displaced:
        if objection := objection_to_dropping(inventory, backup, Purpose.DISPLACE, is_read):
            raise BackupdError(f"{name_of(device, backup)} {objection.reason}", objection.hint)


def _hint_for(inventory: Inventory, readings: Readings, decision: Decision) -> str:
    hints = []
    if decision.attach is not None and (wanted := readings[inventory.devices[decision.attach].name]).problem:
        is_known = inventory.devices[decision.attach].last_seen.marker is not None
        remedy = wanted.hint.removesuffix(NEW_DEVICE_HINT) if is_known else wanted.hint
        hints.append(f"{wanted.refusal()}: {remedy}")
    if decision.spared is not None:
        name = inventory.devices[decision.spared].name
        hints.append(
            f"{name} was spared: `backupd backup --device {name}` overwrites it all the same, "
            "and with a higher max_backups it would keep its backup and take new ones too"
        )
    return ". ".join(hints) or "see `backupd status`"


def _attempt_between_hooks(job: Job, run: Run, attempt: Attempt, readings: Readings) -> None:
    config = job.config
    problem: BaseException | None = None
    try:
        for hook in config.hooks.before:
            run_hook(config, "before", hook, _facts(run))
        attempt.run()
    except BaseException as error:
        problem = error
    for reading in readings.values():
        reading.store.close()  # An `after` hook may want to unmount a disk.
    try:
        _record(job, run, attempt, problem)
    finally:  # What `before` has set up must be taken down, even if the state cannot be written.
        failures = run_all_hooks(config, "after", config.hooks.after, _facts(run))
    if failures:
        run.warnings += tuple(failures)
        run.degraded = True
        run.outcome = "warning" if run.succeeded else run.outcome
        job.state.update_run(run)
    if problem and not isinstance(problem, BackupdError | OSError):
        raise problem


def _record(job: Job, run: Run, attempt: Attempt, problem: BaseException | None) -> None:
    run.outcome = "failed"  # This is what the hooks hear, should the recording itself fail.
    attempt.record(run)
    if run.backup and problem:
        cause = str(problem) or "interrupted"
        attempt.findings.remark(f"the backup is complete, but the old tree was not trimmed: {cause}")
    is_transfer_problem = isinstance(problem, TransferError | Stalled)
    run.device_at_fault = not run.backup and attempt.device_was_touched and is_transfer_problem
    run.warnings = attempt.findings.warnings()
    run.degraded = attempt.findings.degraded
    record_ending(job, run, None if run.backup else problem)


def _facts(run: Run) -> dict[str, str]:
    return {
        "BACKUPD_DEVICE": run.device or "",
        "BACKUPD_BACKUP": run.backup or "",
        "BACKUPD_OUTCOME": run.outcome,
        "BACKUPD_ERROR": run.error,
    }
