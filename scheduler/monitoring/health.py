"""What is wrong with a job, judged from its state alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from policies.model import Decision
from scheduler.job import Job
from scheduler.monitoring.outlook import Outlook, is_in_the_future
from scheduler.text import count_of, format_duration, format_time

Health = Literal["ok", "warning", "critical", "unknown"]
ProblemKind = Literal[
    "no_state",
    "suspicion",
    "stale",
    "no_backup",
    "failure",
    "damage",
    "device",
    "attach",
    "incomplete",
    "clock",
]

HEALTH_CODES = {"ok": 0, "warning": 1, "critical": 2, "unknown": 3}  # Nagios's.

_FAILURES_UNTIL_CRITICAL = 3
_SHORTEST_GRACE_S = 10.0


@dataclass(frozen=True)
class Problem:
    kind: ProblemKind
    severity: Health
    message: str
    hint: str = ""
    device: str | None = None


def stale_at(job: Job, outlook: Outlook) -> float | None:
    """When the newest backup counts as overdue: half its interval after the next one was due."""
    if outlook.newest is None:
        return None
    wait_s = max(job.config.policy.max_interval_s or 0.0, outlook.wait_s)
    return outlook.newest + wait_s + max(wait_s / 2, _SHORTEST_GRACE_S)


def find_problems(job: Job, outlook: Outlook) -> list[Problem]:
    """The worst first."""
    if job.state.job_id.get() is None:
        message = f"nothing is known of this job: there is no state in {job.config.state_dir}"
        hint = "for a new job, run `backupd init`; if the state was lost, run `backupd recover`"
        return [Problem("no_state", "unknown", message, hint)]
    problems = [*_of_the_sources(job), *_of_the_runs(job, outlook), *_of_the_devices(job, outlook.decision)]
    return sorted(problems, key=lambda problem: problem.severity != "critical")


def _of_the_sources(job: Job) -> Iterator[Problem]:
    if suspicion := job.state.suspicion.get():
        message = (
            f"the guard stopped all backups at {format_time(suspicion.time)}: {'; '.join(suspicion.evidence)}"
        )
        hint = "look with `backupd diff` and `backupd bisect`; if all is well, run `backupd resume`"
        yield Problem("suspicion", "critical", message, hint)


def _of_the_runs(job: Job, outlook: Outlook) -> Iterator[Problem]:
    now, backups = job.clock(), job.backups()
    if failures := job.failure_streak():
        last, count = failures[0], len(failures)
        what = "the last backup" if count == 1 else f"the last {count} backups"
        severity: Health = "critical" if count >= _FAILURES_UNTIL_CRITICAL else "warning"
        yield Problem("failure", severity, f"{what} failed: {last.error}", last.hint, last.device)
    if not backups:
        yield Problem(
            "no_backup", "warning", "there is no backup yet", "run `backupd backup`, or start the daemon"
        )
    elif (overdue_at := stale_at(job, outlook)) and now > overdue_at:
        age = format_duration(min(now - it.stamp.started for _, it in backups if it.stamp.started <= now))
        yield Problem(
            "stale",
            "critical",
            f"the newest backup is {age} old",
            "see `backupd history`, and that the daemon runs",
        )
    done = next((run for run in job.state.runs(20, "backup") if run.succeeded), None)
    if done and done.degraded:
        message = f"the last backup had trouble: {'; '.join(done.warnings)}"
        yield Problem("incomplete", "warning", message, "mend the cause, or exclude those files", done.device)


def _of_the_devices(job: Job, decision: Decision) -> Iterator[Problem]:
    now = job.clock()
    for index, device in enumerate(job.config.devices):
        sighting, name = job.sighting(device), device.name
        if (verification := job.verification_of(device)) and verification.problem_count:
            damage = count_of(verification.problem_count, "damaged entry", "damaged entries")
            message = f"the backup on {name} has {damage}"
            hint = f"`backupd verify --device {name}` lists them; its next backup copies them afresh"
            yield Problem("damage", "critical", message, hint, name)
        if sighting.presence in ("foreign", "damaged", "unclaimed"):
            yield Problem("device", "warning", f"{name}: {sighting.problem}", sighting.hint, name)
        elif sighting.presence == "unknown":
            yield Problem("device", "warning", f"{name} has never been seen", "run `backupd init`", name)
        elif index == decision.attach and sighting.presence == "absent":
            when = f"by {format_time(decision.due_at)}" if decision.due_at > now else "now"
            yield Problem("attach", "warning", f"attach {name} {when}", sighting.problem, name)
        if sighting.backup and is_in_the_future(sighting.backup.stamp.started, now):
            message = (
                f"the backup on {name} is dated {format_time(sighting.backup.stamp.started)}, in the future"
            )
            yield Problem("clock", "warning", message, "check the clock", name)
