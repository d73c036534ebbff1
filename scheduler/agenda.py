"""What the daemon should do next, and when. It reads the state and the job's clock, and nothing else."""

from dataclasses import dataclass, replace

from policies.model import Decision
from scheduler.job import Job
from scheduler.state.records import RunKind

_FIRST_RETRY_S = 60.0
_LONGEST_RETRY_S = 3600.0


@dataclass(frozen=True)
class Task:
    kind: RunKind
    due_at: float
    device: str
    reason: str


def retry_delay_s(job: Job, failures: int) -> float:
    first_s = min(_FIRST_RETRY_S, job.config.policy.min_interval_s)
    longest_s = min(_LONGEST_RETRY_S, 8 * job.usual_interval_s)
    return float(min(first_s * 2 ** min(failures - 1, 20), longest_s))


def next_decision(job: Job) -> Decision:
    """The policy's decision, put off while failures are being backed away from."""
    history, now = job.history(), job.clock()
    decision = job.planner.next_backup(history, now)
    failures = job.failure_streak()
    failed_at = failures[0].ended if failures and failures[0].device else None
    if decision.device is None or failed_at is None or failed_at > now:
        return decision
    retry_at = failed_at + retry_delay_s(job, len(failures))
    if retry_at <= decision.due_at:
        return decision
    decision = job.planner.next_backup(history, retry_at)
    return replace(decision, reason=f"{decision.reason} (a retry)")


def next_task(job: Job) -> Task | None:
    """None while there is nothing to do but wait for the user or for a device."""
    tasks, now = _verifications(job), job.clock()
    decision = next_decision(job)
    if decision.device is not None and job.state.suspicion.get() is None:
        backup = Task("backup", decision.due_at, job.config.devices[decision.device].name, decision.reason)
        if backup.due_at <= job.clock() and not _is_starving(job, tasks, now):
            return backup
        tasks.append(backup)
    return min(tasks, key=lambda task: task.due_at, default=None)


def _is_starving(job: Job, verifications: list[Task], now: float) -> bool:
    """Backups go first, unless they follow one another so closely that nothing else would ever run."""
    last = job.state.runs(1)
    has_just_backed_up = bool(last) and last[0].kind == "backup" and last[0].succeeded
    overdue_at = now - (job.config.verify_interval_s or 0.0)
    return has_just_backed_up and any(task.due_at < overdue_at for task in verifications)


def _verifications(job: Job) -> list[Task]:
    interval_s, now = job.config.verify_interval_s, job.clock()
    if interval_s is None:
        return []
    tried_at = {
        run.device: run.started for run in reversed(job.state.runs(100, "verify")) if run.started <= now
    }
    tasks = []
    for device, backup in job.backups():
        if job.sighting(device).presence == "present":
            # Counted per device, not per backup: unchanged files stay where they are from one to the next.
            last = job.state.verifications.get(device.name)
            since = last.time if last and last.time <= now else backup.stamp.first_backup_time
            retry_at = tried_at.get(device.name, 0.0) + min(interval_s, _LONGEST_RETRY_S)
            tasks.append(
                Task("verify", max(since + interval_s, retry_at), device.name, "verify_interval has passed")
            )
    return tasks
