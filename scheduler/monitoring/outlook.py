"""What the policy says of the present history, remembered so that `status` need not load numpy."""

import os
from contextlib import suppress

from msgspec import Struct

import policies
from policies.advice import gain_from_more_backups
from policies.model import Decision, History
from scheduler.agenda import next_decision
from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.state.store import Records
from scheduler.text import format_duration

_HARMLESS_CLOCK_STEP_S = 60.0
_SUGGESTED_MAX_BACKUPS = 30


class Outlook(Struct, frozen=True):
    inputs: str
    since: float
    decision: Decision  # It stands until it is due, unless the inputs change.
    policy: str
    notes: list[str]
    newest: float | None  # The time of the newest backup that is not dated in the future.
    wait_s: float  # How long after that one the next was to come.


def outlook_of(job: Job) -> Outlook:
    history, now = job.history(), job.clock()
    inputs, remembered = _describe_inputs(job, history), Records(job.state, "outlook", Outlook)
    with suppress(BackupdError):
        if (
            (known := remembered.get())
            and known.inputs == inputs
            and known.since <= now < known.decision.due_at
        ):
            return known
    times = [backup.time for slot in history.slots for backup in slot.backups]
    newest = max((time for time in times if not is_in_the_future(time, now)), default=None)
    if job.is_without_config:
        return Outlook(
            inputs, now, Decision(None, now, "only the devices were read"), "unknown", [], newest, 0.0
        )
    planner = job.planner
    wait_s = 0.0 if newest is None else planner.next_backup(history, newest).due_at - newest
    notes = [*planner.notes(history, now), *advice_on_max_backups(job)]
    outlook = Outlook(inputs, now, next_decision(job), planner.describe(), notes, newest, wait_s)
    if outlook.decision.due_at > job.clock():
        with suppress(BackupdError):  # A reader may lack the right to write.
            remembered.put(outlook)
    return outlook


def advice_on_max_backups(job: Job) -> list[str]:
    """It is given only to a job that has never been told of the key, and could use it."""
    devices = job.config.devices
    markers = [job.last_seen(device).marker for device in devices]
    if any(device.max_backups for device in devices) or any(marker and marker.earlier for marker in markers):
        return []
    if all(marker and not marker.abilities.shares_files for marker in markers):
        return []
    now_s, then_s = gain_from_more_backups(job.config.policy, len(devices), _SUGGESTED_MAX_BACKUPS)
    if then_s >= now_s:
        return []
    return [
        f"each device holds one backup. `max_backups: {_SUGGESTED_MAX_BACKUPS}` would cut the expected "
        f"loss in the long run from about {_roughly(now_s)} to {_roughly(then_s)}, "
        "and takes room only for the changes"
    ]


def is_in_the_future(time: float, now: float) -> bool:
    return time > now + _HARMLESS_CLOCK_STEP_S


def _roughly(duration_s: float) -> str:
    return format_duration(duration_s).split()[0]


def _describe_inputs(job: Job, history: History) -> str:
    """The files' times stand for an upgrade, and for new weights."""
    settings = job.config.policy
    files = [path for path in (policies.__file__, settings.weights) if path and os.path.exists(path)]
    bounds = [device.max_backups for device in job.config.devices]
    failures = [run.id for run in job.failure_streak()]
    return repr((settings, history, bounds, failures, list(map(os.path.getmtime, files))))
