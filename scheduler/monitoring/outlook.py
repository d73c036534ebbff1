"""What the policy says of the present history, remembered so that `status` need not load numpy."""

import os
from contextlib import suppress

from msgspec import Struct

import policies
from policies.model import Decision, History
from scheduler.agenda import next_decision
from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.state.store import Records

_HARMLESS_CLOCK_STEP_S = 60.0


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
    planner = job.planner
    times = [slot.backup_time for slot in history.slots if slot.backup_time is not None]
    newest = max((time for time in times if not is_in_the_future(time, now)), default=None)
    wait_s = 0.0 if newest is None else planner.next_backup(history, newest).due_at - newest
    notes = planner.notes(history, now)
    outlook = Outlook(inputs, now, next_decision(job), planner.describe(), notes, newest, wait_s)
    if outlook.decision.due_at > job.clock():
        with suppress(BackupdError):  # A reader may lack the right to write.
            remembered.put(outlook)
    return outlook


def is_in_the_future(time: float, now: float) -> bool:
    return time > now + _HARMLESS_CLOCK_STEP_S


def _describe_inputs(job: Job, history: History) -> str:
    """The files' times stand for an upgrade, and for new weights."""
    settings = job.config.policy
    files = [it for it in (policies.__file__, settings.weights) if it and os.path.exists(it)]
    return repr(
        (settings, history, [run.id for run in job.failure_streak()], list(map(os.path.getmtime, files)))
    )
