"""One run: choose the device, call the hooks, make the attempt, and write the journal."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from policies.model import Decision
from scheduler.backup.attempt import Attempt
from scheduler.backup.hooks import run_all_hooks, run_hook
from scheduler.devices.survey import Look, require_initialised, survey
from scheduler.devices.transports.rsync_output import TransferError
from scheduler.errors import BackupdError, Suspicious
from scheduler.job import Job
from scheduler.journal import close_abandoned_runs, record_ending
from scheduler.state import locks
from scheduler.state.records import Run
from scheduler.system.pulse import Pulse, Report, Stalled


@dataclass(frozen=True)
class Request:
    device: str | None = None  # None: the policy's choice.
    scheduled: bool = False
    allow_empty: bool = False


def run_backup(job: Job, request: Request = Request(), report: Report | None = None) -> Run | None:
    """For the writer. A failure is returned, not raised. None: it was scheduled, but nothing is due."""
    if request.device is not None:
        job.device(request.device)
    with survey(job) as looks:
        require_initialised(job, list(looks.values()))
        close_abandoned_runs(job)
        decision = _decide(job, request)
        name = None if decision.device is None else job.config.devices[decision.device].name
        if request.scheduled and job.state.suspicion.get():
            return None
        if request.scheduled and (
            name is None or decision.due_at > job.clock() or locks.is_being_read(job.config.state_dir, name)
        ):
            return None
        run = job.state.add_run(Run("backup", job.clock(), name, decision.reason, request.scheduled))
        try:
            _require_allowed(job, looks, decision)
        except BackupdError as error:
            record_ending(job, run, error)
        else:
            _attempt_between_hooks(job, run, Attempt(job, looks, decision, request.allow_empty), report)
    if run.outcome in ("failed", "blocked"):
        run.warnings += tuple(
            run_all_hooks(job.config, "on_failure", job.config.hooks.on_failure, _facts(run))
        )
        job.state.update_run(run)
    return run


def _decide(job: Job, request: Request) -> Decision:
    history, now = job.history(), job.clock()
    if request.scheduled:
        return job.planner.next_backup(history, now)
    if request.device is None:
        return job.planner.backup_now(history, now)
    index = job.config.devices.index(job.device(request.device))
    times = [slot.backup_time for slot in history.slots if slot.backup_time is not None]
    is_refresh = bool(times) and history.slots[index].backup_time == max(times)
    is_early = is_refresh and now - max(times) < job.config.policy.min_interval_s
    return Decision(index, now, "it was named", advances=not is_early)


def _require_allowed(job: Job, looks: Mapping[str, Look], decision: Decision) -> None:
    devices = job.config.devices
    if suspicion := job.state.suspicion.get():
        raise Suspicious(suspicion.evidence)
    if decision.device is None:
        wanted = None if decision.attach is None else looks[devices[decision.attach].name]
        hint = f"{wanted.refusal()}: {wanted.hint}" if wanted and wanted.problem else "see `backupd status`"
        raise BackupdError(f"no device can take a backup now: {decision.reason}", hint)
    device = devices[decision.device]
    if looks[device.name].presence != "present":
        raise looks[device.name].refusal()
    if hold := job.hold_on(device):
        raise BackupdError(
            f"{device.name} is held: {hold.reason}", f"`backupd release {device.name}` frees it"
        )
    if locks.is_being_read(job.config.state_dir, device.name):
        raise BackupdError(f"{device.name} is being read by a restore or a verification", "try again later")
    if job.holds_last_sound_backup(device):
        raise BackupdError(
            f"{device.name} holds the last complete backup, which `overwrite: in-place` would destroy",
            hint="back up to another device first",
        )


def _attempt_between_hooks(job: Job, run: Run, attempt: Attempt, report: Report | None) -> None:
    config, findings = job.config, attempt.findings
    problem: BaseException | None = None
    try:
        for hook in config.hooks.before:
            run_hook(config, "before", hook, _facts(run))
        pulse = Pulse(config.stall_timeout_s, report)
        pulse.watch(partial(attempt.run, pulse))
    except BaseException as error:
        problem = error
    if attempt.committed:
        attempt.record_success(run)
        if problem:
            cause = str(problem) or "interrupted"
            findings.remark(f"the backup is complete, but the old tree was not trimmed: {cause}")
    run.device_at_fault = (
        not attempt.committed and attempt.device_was_touched and isinstance(problem, TransferError | Stalled)
    )
    run.warnings, run.degraded = findings.warnings(), findings.degraded
    record_ending(job, run, None if attempt.committed else problem)
    if failures := run_all_hooks(config, "after", config.hooks.after, _facts(run)):
        run.warnings, run.degraded = (*run.warnings, *failures), True
        run.outcome = "warning" if run.succeeded else run.outcome
        job.state.update_run(run)
    if problem and not isinstance(problem, BackupdError | OSError):
        raise problem


def _facts(run: Run) -> dict[str, str]:
    return {"BACKUPD_DEVICE": run.device or "", "BACKUPD_OUTCOME": run.outcome, "BACKUPD_ERROR": run.error}
