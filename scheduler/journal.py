"""How a run's end gets into the journal, and what the journal tells."""

from itertools import takewhile

from scheduler.errors import BackupdError, Suspicious
from scheduler.findings import Trouble
from scheduler.formats.marker import Backup
from scheduler.job import Job
from scheduler.state import locks
from scheduler.state.records import Run, RunKind
from scheduler.text import printable

DIED = "its process died"

_RUNS_LOOKED_AT = 200


def record_ending(job: Job, run: Run, problem: BaseException | None) -> None:
    run.ended = job.clock()
    if problem is None:
        run.outcome = "warning" if run.warnings else "ok"
    elif isinstance(problem, BackupdError):
        run.outcome = "blocked" if isinstance(problem, Suspicious) else "failed"
        run.error, run.hint = printable(str(problem)), printable(problem.hint)
    elif isinstance(problem, Exception):
        run.outcome, run.error = "failed", printable(f"{type(problem).__name__}: {problem}")
    else:
        run.outcome, run.error = "interrupted", "stopped by a signal"
    job.state.update_run(run)


def close_abandoned_runs(job: Job) -> None:
    """The caller must be the job's writer, and must have read the devices.

    A backup whose process died may still have reached its commit.
    """
    for run in job.state.runs(3, "backup"):
        if run.outcome != "running":
            continue
        if newest := _committed_by(job, run):
            run.outcome = "warning"
            run.ended = newest.stamp.ended
            run.backup = newest.id
            run.warnings = ("the backup is complete, but its process died afterwards",)
        else:
            run.outcome, run.error = "interrupted", DIED
        job.state.update_run(run)


def _committed_by(job: Job, run: Run) -> Backup | None:
    newest = next((backup for device, backup in job.backups() if device.name == run.device), None)
    return newest if newest and newest.stamp.started >= run.started else None


def failed_or_killed_backups(job: Job) -> list[Run]:
    """Those since the last success, newest first. One that was asked to stop does not count."""
    runs = takewhile(lambda run: not run.succeeded, recent_runs(job, _RUNS_LOOKED_AT, "backup"))
    return [
        run for run in runs if run.outcome == "failed" or (run.error == DIED and not _committed_by(job, run))
    ]


def standing_fault(job: Job, device_name: str) -> Run | None:
    """The last backup that failed through this device's fault, unless one onto it has succeeded since."""
    own = (run for run in job.state.runs(_RUNS_LOOKED_AT, "backup") if run.device == device_name)
    telling = next((run for run in own if run.succeeded or run.device_at_fault), None)
    return telling if telling and telling.device_at_fault else None


def omissions_of(job: Job, backup_id: str, *troubles: Trouble) -> list[str]:
    """The warnings of these kinds that were given when this backup was made."""
    run, wordings = job.state.run_that_made(backup_id), tuple(trouble.value for trouble in troubles)
    # Each begins with a number and the word for paths.
    return [line for line in (run.warnings if run else ()) if line.split(" ", 2)[-1].startswith(wordings)]


def recent_runs(job: Job, limit: int, kind: RunKind | None = None) -> list[Run]:
    """Newest first. A run that nobody is working on any more shows as interrupted."""
    # The locks are looked at on both sides, so that a run that begins or ends meanwhile is not called dead.
    was_at_work, runs, is_at_work = _who_is_at_work(job), job.state.runs(limit, kind), _who_is_at_work(job)
    for run in runs:
        if run.outcome == "running" and not was_at_work[run.kind] and not is_at_work[run.kind]:
            run.outcome = "interrupted"
            run.error = DIED
    return runs


def _who_is_at_work(job: Job) -> dict[RunKind, bool]:
    directory = job.config.state_dir
    return {
        "backup": locks.is_locked(directory, locks.WRITER),
        "verify": locks.is_being_read(directory, locks.VERIFICATION),
    }
