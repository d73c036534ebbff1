"""Run the planner on a virtual clock, as if every backup succeeded on time."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from policies.backups import Backup
from policies.model import Decision, History, Slot
from policies.planner import Planner

START = 1_704_110_400.0  # Monday 1 January 2024, 12:00 UTC. Only calendars and windows care.


def after_backup(history: History, decision: Decision) -> History:
    """The history once this decision has been carried out."""
    if decision.device is None:
        return history
    slots = list(history.slots)
    slots[decision.device] = Slot(decision.due_at)
    first = decision.due_at if history.first_backup_time is None else history.first_backup_time
    return History(tuple(slots), first, history.backup_count + decision.advances)


def decisions(planner: Planner, history: History, now: float) -> Iterator[Decision]:
    """Every coming decision. One that waits for an absent device goes on as if it were attached."""
    while True:
        decision = planner.next_backup(history, now)
        yield decision
        now = decision.due_at
        if decision.device is not None:
            history = after_backup(history, decision)
        elif decision.attach is not None:
            slots = list(history.slots)
            slots[decision.attach] = replace(slots[decision.attach], present=True)
            history = replace(history, slots=tuple(slots))
        else:
            return


def forecast(planner: Planner, history: History, now: float, count: int) -> list[Decision]:
    """The next `count` decisions, or fewer if no device can be written."""
    return list(islice(decisions(planner, history, now), count))


def simulate(planner: Planner, duration_s: float, start: float = START) -> Iterator[Backup]:
    """The backups made from empty devices, with their times counted from `start`."""
    for decision in decisions(planner, History((Slot(),) * planner.k), start):
        if decision.device is None or decision.due_at - start >= duration_s:
            return
        yield Backup(decision.due_at - start, decision.device)
