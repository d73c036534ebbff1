"""What is wrong with a job, judged from its state alone."""

import os
import shlex
from collections.abc import Iterator
from itertools import takewhile
from typing import Literal

from msgspec import Struct

from policies.model import DAY_S, Decision
from scheduler.findings import Trouble
from scheduler.job import Job
from scheduler.journal import DIED, failed_or_killed_backups, omissions_of, recent_runs, standing_fault
from scheduler.monitoring.outlook import Outlook, is_in_the_future
from scheduler.retention.inventory import Inventory, KnownBackup, KnownDevice
from scheduler.retention.room import SURGE_PERIOD_S
from scheduler.state import locks
from scheduler.stores.backlog import is_stuck
from scheduler.stores.damage import count_damaged
from scheduler.system.mount_points import is_on_read_only_filesystem
from scheduler.text import count_of, format_duration, format_time, printable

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
    "space",
    "unverified",
    "traceless",
    "state_full",
    "infected",
    "state_read_only",
    "ping",
]

HEALTH_CODES = {"ok": 0, "warning": 1, "critical": 2, "unknown": 3}  # These are Nagios's.

_FAILURES_UNTIL_CRITICAL = 3
_VERIFICATIONS_LOOKED_AT = 200
_SHORTEST_GRACE_S = 10.0
_USUAL_TURN_S = 8 * DAY_S  # Disks that take turns are mostly swapped weekly.
_LEAST_ROOM_FOR_STATE = 256_000


class Problem(Struct, frozen=True):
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
    waiting = job.config.waiting  # Only the daemon waits, so without one this is no excuse.
    may_wait = waiting and locks.is_locked(job.config.state_dir, locks.DAEMON)
    latest_s = max(wait_s, waiting.max_age_s if waiting and may_wait else 0.0)
    return outlook.newest + latest_s + max(wait_s / 2, _SHORTEST_GRACE_S)


def find_problems(job: Job, outlook: Outlook, inventory: Inventory | None = None) -> list[Problem]:
    """The worst first. A caller that has an inventory must give it, since a backup may end meanwhile."""
    if job.state.job_id.get() is None and not job.is_without_config:
        message = f"nothing is known of this job: there is no state in {job.config.state_dir}"
        hint = "for a new job, run `backupd init`; if the state was lost, run `backupd recover`"
        return [Problem("no_state", "unknown", message, hint)]
    inventory = inventory or job.inventory()
    problems = [
        *_of_the_state(job),
        *_of_the_sources(job, inventory),
        *_of_the_runs(job, inventory, outlook),
        *_of_the_marks(inventory),
        *_of_earlier_runs(job, inventory),
        *_of_the_verifications(job, inventory),
    ]
    for device in inventory.devices:
        problems += _of_the_backups(job, device)
        problems += _of_the_presence(job, inventory, device, outlook.decision)
        problems += _of_the_space(job, device)
        problems += _of_the_backlog(job, device)
    problems += _of_the_ping(job)
    return sorted(problems, key=lambda problem: problem.severity != "critical")


def _of_the_state(job: Job) -> Iterator[Problem]:
    """A run that fails for this reason cannot leave a record of it."""
    disk = os.statvfs(job.config.state_dir)
    free_blocks, free_inodes = (
        (disk.f_bfree, disk.f_ffree) if os.geteuid() == 0 else (disk.f_bavail, disk.f_favail)
    )
    if (disk.f_blocks and free_blocks * disk.f_frsize < _LEAST_ROOM_FOR_STATE) or (
        disk.f_files and not free_inodes
    ):
        message = f"the disk of {job.config.state_dir} is full, so backups fail"
        yield Problem("state_full", "critical", message, "free some space there")
    if is_on_read_only_filesystem(job.config.state_dir) and not job.is_without_config:
        message = f"the disk of {job.config.state_dir} is read-only, so backups fail"
        yield Problem("state_read_only", "critical", message, "check that disk, and mount it for writing")


def _of_the_ping(job: Job) -> Iterator[Problem]:
    if job.config.monitoring.ping_url and (cause := job.state.ping_failure.get()):
        message = f"the last backup's ping did not count: {cause}"
        yield Problem("ping", "warning", message, "check ping_url; the next backup tries it again")


def _of_the_sources(job: Job, inventory: Inventory) -> Iterator[Problem]:
    if suspicion := job.state.suspicion.get():
        message = (
            f"the guard stopped all backups at {format_time(suspicion.time)}: {' '.join(suspicion.evidence)}"
        )
        hint = "look with `backupd diff` and `backupd bisect`; if all is well, run `backupd resume`"
        yield Problem("suspicion", "critical", message, hint)
    for device in inventory.devices:
        if paths := job.state.traceless_changes.get(device.name):
            message = (
                f"{count_of(len(paths), 'source file')} changed without a trace, "
                f"such as {printable(paths[0])}, and {device.name} may lack the change"
            )
            hint = "its next backup stores them again. If nobody wrote to them, check the source's disk"
            yield Problem("traceless", "warning", message, hint, device.name)


def _of_the_marks(inventory: Inventory) -> Iterator[Problem]:
    """Old marks are no problem once a later backup stands unmarked."""
    backups = inventory.backups()
    if not (count := len(list(takewhile(lambda backup: backup.infection, backups)))):
        return
    subject = "the newest backup is" if count == 1 else f"the newest {count} backups are"
    if clean := next(iter(backups[count:]), None):
        hint = f"a restore takes {clean.id} of {format_time(clean.time)} by default"
        yield Problem("infected", "warning", f"{subject} marked as infected", hint)
    else:
        hint = "if that is wrong, `backupd unmark --all` takes it back"
        yield Problem("infected", "critical", "every backup is marked as infected", hint)


def _of_the_verifications(job: Job, inventory: Inventory) -> Iterator[Problem]:
    """One that could not finish counts until another has gone through the whole device."""
    runs = recent_runs(job, _VERIFICATIONS_LOOKED_AT, "verify")
    for device in inventory.devices:
        whole = job.state.verifications.get(device.name)
        unfinished = (
            run
            for run in runs
            if run.device == device.name
            and (run.error == DIED or (run.outcome == "failed" and not run.entries))
            and (whole is None or run.id > whole.run_id)
        )
        if device.backups and (run := next(unfinished, None)):
            hint = f"mend the cause, and run `backupd verify --device {shlex.quote(device.name)}`"
            message = f"the verification of {device.name} could not finish: {run.error}"
            yield Problem("unverified", "warning", message, hint, device.name)


def _of_the_runs(job: Job, inventory: Inventory, outlook: Outlook) -> Iterator[Problem]:
    now, backups = job.clock(), inventory.backups()
    if failures := failed_or_killed_backups(job):
        last, count = failures[0], len(failures)
        what = "the last backup" if count == 1 else f"the last {count} backups"
        severity: Health = "critical" if count >= _FAILURES_UNTIL_CRITICAL else "warning"
        yield Problem("failure", severity, f"{what} failed: {last.error}", last.hint, last.device)
    if not backups:
        yield Problem(
            "no_backup", "warning", "there is no backup yet", "run `backupd backup`, or start the daemon"
        )
    elif (overdue_at := stale_at(job, outlook)) and now > overdue_at:
        age = format_duration(min(now - backup.time for backup in backups if backup.time <= now))
        hint = "see `backupd history`, and that the daemon runs"
        hint = "another device may hold a newer one" if job.is_without_config else hint
        yield Problem("stale", "critical", f"the newest backup is {age} old", hint)
    done = next((run for run in job.state.runs(20, "backup") if run.succeeded), None)
    if done and done.degraded:
        message = f"the last backup had trouble: {'; '.join(done.warnings)}"
        yield Problem("incomplete", "warning", message, "mend the cause, or exclude those files", done.device)


def _of_earlier_runs(job: Job, inventory: Inventory) -> Iterator[Problem]:
    """What went wrong with one device is not mended by a backup onto another."""
    done = next((run for run in job.state.runs(20, "backup") if run.succeeded), None)
    if done is None:
        return
    for device in inventory.devices:
        name, newest, fault = device.name, device.newest, standing_fault(job, device.name)
        if fault and fault.id < done.id and device.last_seen.presence == "present":
            message = f"the last backup onto {name} failed: {fault.error}"
            hint = f"{fault.hint or 'mend the cause'}; then run `backupd backup --device {shlex.quote(name)}`"
            yield Problem("device", "warning", message, hint, name)
        if (
            newest
            and newest.id != done.backup
            and (lines := omissions_of(job, newest.id, Trouble.UNSTORABLE, Trouble.SPOILT))
        ):
            message = f"the newest backup on {name} is incomplete: {'; '.join(lines)}"
            hint = f"rename or exclude those files; then run `backupd backup --device {shlex.quote(name)}`"
            yield Problem("incomplete", "warning", message, hint, name)


def _of_the_backups(job: Job, device: KnownDevice) -> Iterator[Problem]:
    name = device.name
    if damaged := [backup for backup in device.backups if backup.damage]:
        count = max(backup.damage.problem_count for backup in damaged if backup.damage)
        damage = count_damaged(count) if len(damaged) == 1 else f"up to {count_damaged(count)} each"
        verb = "has" if len(damaged) == 1 else "have"
        other_way = (
            "its next backup copies them afresh"
            if device.capacity == 1
            else "or `backupd forget` those backups"
        )
        hint = f"`backupd verify --device {shlex.quote(name)} --repair` lists and mends them; {other_way}"
        yield Problem("damage", "critical", f"{_some_of(device, damaged)} {verb} {damage}", hint, name)
    if future := [backup for backup in device.backups if is_in_the_future(backup.time, job.clock())]:
        verb = "is dated" if len(future) == 1 else "are dated up to"
        latest = format_time(max(backup.time for backup in future))
        message = f"{_some_of(device, future)} {verb} {latest}, in the future"
        yield Problem("clock", "warning", message, "check the clock", name)


def _some_of(device: KnownDevice, backups: list[KnownBackup]) -> str:
    if len(backups) > 1:
        return f"{len(backups)} backups on {device.name}"
    return f"the backup {backups[0].id + ' ' if len(device.backups) > 1 else ''}on {device.name}"


def _of_the_presence(
    job: Job, inventory: Inventory, device: KnownDevice, decision: Decision
) -> Iterator[Problem]:
    seen, name, now = device.last_seen, device.name, job.clock()
    if seen.presence in ("foreign", "damaged", "unclaimed") or seen.may_be_wiped:
        yield Problem("device", "warning", f"{name}: {seen.problem}", seen.hint, name)
    elif seen.presence == "unknown":
        yield Problem("device", "warning", f"{name} has never been seen", "run `backupd init`", name)
    elif seen.presence != "absent":
        return
    elif decision.attach == inventory.devices.index(device) and not can_do_without(inventory, decision):
        when = f"by {format_time(decision.due_at)}" if decision.due_at > now else "now"
        yield Problem("attach", "warning", f"attach {name} {when}", seen.problem, name)
    elif seen_at := job.state.seen_at.get(name) or job.state.missed_at.get(name):
        away = sum(other.last_seen.presence == "absent" for other in inventory.devices)
        if now - seen_at > (
            device.device.max_absence_s or max(away * _USUAL_TURN_S, 2 * job.usual_interval_s)
        ):
            message = f"attach {name}: it has not been seen for {format_duration(now - seen_at)}"
            hint = f"{seen.problem}. If it is meant to stay away for longer, set max_absence for it"
            yield Problem("attach", "warning", message, hint, name)


def can_do_without(inventory: Inventory, decision: Decision) -> bool:
    """A disk that holds several backups takes the next one at no cost, whichever others are away."""
    return decision.device is not None and inventory.devices[decision.device].capacity > 1


def _of_the_backlog(job: Job, device: KnownDevice) -> Iterator[Problem]:
    if (use := job.state.device_use.get(device.name)) and is_stuck(use.backlog):
        hint = "it grows until the cause is mended; each backup onto it tries again"
        yield Problem("space", "warning", f"{device.name} {use.backlog}", hint, device.name)


def _of_the_space(job: Job, device: KnownDevice) -> Iterator[Problem]:
    log, count = job.state.room_logs.get(device.name), len(device.backups)
    if not log or log.made_room_at is None or count >= device.capacity:
        return
    if job.clock() - log.made_room_at <= max(SURGE_PERIOD_S, 2 * job.usual_interval_s):
        room = count_of(count, "backup")
        message = f"{device.name} is short of space: it has room for {room}, not {device.capacity}"
        more = "raise max_size" if device.device.max_size else "free some space"
        hint = (
            f"older backups are dropped to make room. To keep more, {more} or exclude something; "
            "to accept it, lower max_backups"
        )
        yield Problem("space", "warning", message, hint, device.name)
