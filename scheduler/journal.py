"""How a run's end gets into the journal."""

from scheduler.errors import BackupdError, Suspicious
from scheduler.job import Job
from scheduler.state import locks
from scheduler.state.records import Run
from scheduler.text import printable

_DIED = "its process died"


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
    """For the writer, after a survey. A backup whose process died may still have reached its commit."""
    for run in job.state.runs(3, "backup"):
        if run.outcome != "running":
            continue
        stamps = [backup.stamp for device, backup in job.backups() if device.name == run.device]
        if stamps and stamps[0].started >= run.started:
            run.outcome, run.ended = "warning", stamps[0].ended
            run.warnings = ("the backup is complete, but its process died afterwards",)
        else:
            run.outcome, run.error = "interrupted", _DIED
        job.state.update_run(run)


def recent_runs(job: Job, limit: int) -> list[Run]:
    """Newest first. A run that nobody is working on any more shows as interrupted."""
    runs = job.state.runs(limit)
    for run in () if locks.is_locked(job.config.state_dir, locks.WRITER) else runs:
        if run.outcome == "running":
            run.outcome, run.error = "interrupted", _DIED
    return runs
