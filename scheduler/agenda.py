"""What the daemon should do next, and when. It reads the state and the job's clock.

Only a job with `wait_for` also looks at the power supply or the network, and only when something is due.
"""

from dataclasses import replace

from msgspec import Struct, structs

from policies.model import Decision
from scheduler.config.model import Device
from scheduler.config.mounts import is_on_network_filesystem
from scheduler.job import Job
from scheduler.state.records import RunKind
from scheduler.text import format_minute

_FIRST_RETRY_S = 60.0
_LONGEST_RETRY_S = 3600.0


class Task(Struct, frozen=True):
    kind: RunKind
    due_at: float
    device: str
    reason: str


class Wait(Struct, frozen=True):
    """Why a backup that is due does not start yet."""

    wanted: str  # Such as "mains power".
    until: float  # It then starts regardless.

    def __str__(self) -> str:
        return f"it waits for {self.wanted}, until {format_minute(self.until)} at the latest"


def wait_before(job: Job, decision: Decision) -> Wait | None:
    """A job without a backup that the clock can date never waits."""
    waiting, now = job.config.waiting, job.clock()
    if waiting is None or decision.device is None or decision.due_at > now or job.state.suspicion.get():
        return None
    newest = next((backup for backup in job.inventory().backups() if not backup.is_destroyed), None)
    if newest is None or not newest.time <= now < newest.time + waiting.max_age_s:
        return None
    is_pulling = any(not source.location.is_local for source in job.config.sources)
    wanted = _lacking(job, is_pulling or _is_over_network(job.config.devices[decision.device]))
    return Wait(wanted, newest.time + waiting.max_age_s) if wanted else None


def _lacking(job: Job, uses_network: bool) -> str:
    """The conditions of `wait_for` that do not hold now, in words."""
    from scheduler.system.laptop import is_metered, is_on_battery

    conditions, lacking = job.config.waiting.conditions if job.config.waiting else (), []
    if "mains" in conditions and is_on_battery():
        lacking.append("mains power")
    if "unmetered" in conditions and uses_network and is_metered():
        lacking.append("an unmetered network")
    return " and ".join(lacking)


def _is_over_network(device: Device) -> bool:
    return not device.location.is_local or is_on_network_filesystem(device.location.path)


def retry_delay_s(job: Job, failures: int) -> float:
    first_s = min(_FIRST_RETRY_S, job.config.policy.min_interval_s)
    longest_s = min(_LONGEST_RETRY_S, 8 * job.usual_interval_s)
    return float(min(first_s * 2 ** min(failures - 1, 20), longest_s))


def next_decision(job: Job) -> Decision:
    """A backup that waits stays due, since the wait may end at any moment. Its reason tells of the wait."""
    decision = _decision_with_retries(job)
    return replace(decision, reason=str(wait)) if (wait := wait_before(job, decision)) else decision


def current_wait(job: Job) -> Wait | None:
    return wait_before(job, _decision_with_retries(job)) if job.config.waiting else None


def _decision_with_retries(job: Job) -> Decision:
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
    decision = _decision_with_retries(job)
    if decision.device is not None and job.state.suspicion.get() is None:
        backup = Task("backup", decision.due_at, job.config.devices[decision.device].name, decision.reason)
        if wait := wait_before(job, decision):
            backup = structs.replace(backup, due_at=wait.until, reason=str(wait))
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
    for device in job.inventory().devices:
        if device.newest and device.last_seen.presence == "present":
            # It is counted per device, not per backup, since the backups share their unchanged files.
            last = job.state.verifications.get(device.name)
            # A plain `verify` does not compare with the sources, so it alone puts nothing off.
            times = (last.time if last else None, job.state.compared_at.get(device.name))
            first = device.newest.backup.stamp.first_backup_time
            since = min(time if time is not None and time <= now else first for time in times)
            retry_at = tried_at.get(device.name, 0.0) + min(interval_s, _LONGEST_RETRY_S)
            due_at = max(since + interval_s, retry_at)
            latest = since + interval_s + (job.config.waiting.max_age_s if job.config.waiting else 0)
            if due_at <= now < latest and _lacking(job, _is_over_network(device.device)):
                due_at = latest
            tasks.append(Task("verify", due_at, device.name, "verify_interval has passed"))
    return tasks
