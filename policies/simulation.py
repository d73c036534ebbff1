"""Run the planner on a virtual clock, as if every backup succeeded on time."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, takewhile

from policies.backups import DatedBackup, SimulatedRun
from policies.model import DAY_S, Decision, History, KeptBackup, Slot
from policies.planner import Planner
from policies.several.stock import backups_of

START = 1_704_110_400.0  # Monday 1 January 2024, 12:00 UTC. Only calendars and windows care.
_FORESIGHT_S = 1000 * 365 * DAY_S  # Waits that keep growing soon pass the last year that a date can hold.


def after_backup(history: History, decision: Decision) -> History:
    """The history once this decision has been carried out."""
    if decision.device is None:
        return history
    slots, time = list(history.slots), decision.due_at
    slot = slots[decision.device]
    drops = _dropped_positions(slot, decision)
    kept = [backup for position, backup in enumerate(backups_of(slot)) if position not in drops]
    slots[decision.device] = Slot(time, capacity=slot.capacity, backups=(*kept, KeptBackup(time)))
    first = time if history.first_backup_time is None else history.first_backup_time
    advanced_at = time if decision.advances else _advanced_at(history)
    return History(tuple(slots), first, history.backup_count + decision.advances, advanced_at)


def _advanced_at(history: History) -> float | None:
    if history.advanced_at is not None:
        return history.advanced_at
    return max((slot.backup_time for slot in history.slots if slot.backup_time is not None), default=None)


def _dropped_positions(slot: Slot, decision: Decision) -> tuple[int, ...]:
    return tuple(range(len(backups_of(slot)))) if decision.drops is None else decision.drops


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
    """The next `count` decisions, or fewer if no device can be written or they lie centuries ahead."""
    coming = takewhile(
        lambda decision: decision.due_at - now < _FORESIGHT_S, decisions(planner, history, now)
    )
    return list(islice(coming, count))


def empty_history(planner: Planner) -> History:
    return History(tuple(Slot(capacity=capacity) for capacity in planner.capacities))


def only_attached(history: History, device: int) -> History:
    slots = (replace(slot, present=index == device) for index, slot in enumerate(history.slots))
    return replace(history, slots=tuple(slots))


def simulate_runs(
    planner: Planner, duration_s: float, swap_every_s: float | None = None, start: float = START
) -> Iterator[SimulatedRun]:
    """The runs from empty devices, with their times counted from `start`.

    With `swap_every_s`, one device is attached at a time, each in its turn.
    """
    history, now, turn = empty_history(planner), start, 0
    while now - start < duration_s:
        swap_at = math.inf
        if swap_every_s:
            history = only_attached(history, turn % planner.k)
            swap_at = start + (turn + 1) * swap_every_s
        while (decision := planner.next_backup(history, now)).due_at < min(swap_at, start + duration_s):
            if decision.device is None:
                break
            slot, now = history.slots[decision.device], decision.due_at
            drops = (
                backups_of(slot)[position].time - start for position in _dropped_positions(slot, decision)
            )
            yield SimulatedRun(now - start, decision.device, tuple(drops))
            history = after_backup(history, decision)
        now = swap_at
        turn += 1


def simulate(planner: Planner, duration_s: float, start: float = START) -> Iterator[DatedBackup]:
    """The backups made from empty devices that stay attached, with their times counted from `start`."""
    return (DatedBackup(run.time, run.device) for run in simulate_runs(planner, duration_s, start=start))
