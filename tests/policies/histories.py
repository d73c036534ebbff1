"""Histories and virtual runs that the policy tests share."""

from dataclasses import replace

from policies.model import DAY_S, History, KeptBackup, Settings, Slot
from policies.planner import Planner
from policies.simulation import START, after_backup, empty_history

NOW = START + 1000 * DAY_S
EXPOSURE_POLICIES = ("learned", "greedy", "round-robin", "hanoi", "calendar")
EVERY_POLICY = [
    *(Settings(name) for name in EXPOSURE_POLICIES),
    *(Settings(name, "discrepancy") for name in ("learned", "greedy", "worst-case", "ddpg")),
    Settings("learned", "discrepancy", max_interval_s=None),
]


def label(settings):
    return f"{settings.name}-{settings.objective}-{settings.max_interval_s}"


def daily(name="learned", **changes):
    return Settings(name, min_interval_s=DAY_S, **changes)


def aged(*ages_days, held=(), absent=()):
    """Backups of these ages at NOW. None is an empty device."""
    times = [None if age is None else NOW - age * DAY_S for age in ages_days]
    slots = tuple(Slot(time, i not in absent, i in held) for i, time in enumerate(times))
    made = [time for time in times if time is not None]
    return History(slots, min(made, default=None), len(made))


def changed(history, devices, **changes):
    slots = tuple(replace(slot, **changes) if i in devices else slot for i, slot in enumerate(history.slots))
    return replace(history, slots=slots)


def run(planner, history, now, count):
    """Carry out scheduled backups, and return the history, the time and the decisions."""
    made = []
    for _ in range(count):
        made.append(planner.next_backup(history, now))
        history, now = after_backup(history, made[-1]), made[-1].due_at
    return history, now, made


def settled(settings, k, count=300):
    """A planner, with its history and the time after this many backups."""
    planner = Planner(settings, k)
    history, now, _ = run(planner, History((Slot(),) * k), START, count)
    return planner, history, now


def holding(*devices, absent=(), protected=()):
    """Each device is its capacity and then its backups' ages at NOW, in the order in which they were made."""
    slots = []
    for device, (capacity, *ages_days) in enumerate(devices):
        backups = tuple(KeptBackup(NOW - age * DAY_S, age in protected) for age in ages_days)
        slots.append(
            Slot(backups[-1].time if backups else None, device not in absent, False, capacity, backups)
        )
    made = [backup.time for slot in slots for backup in slot.backups]
    return History(tuple(slots), min(made, default=None), len(made))


def planner_for(settings, history):
    return Planner(settings, len(history.slots), [slot.capacity for slot in history.slots])


def settled_on(settings, capacities, count=200):
    """As `settled`, for devices with these capacities."""
    planner = Planner(settings, len(capacities), capacities)
    history, now, _ = run(planner, empty_history(planner), START, count)
    return planner, history, now


def times_in(history):
    return {backup.time for slot in history.slots for backup in slot.backups}


def by_age(history):
    """The devices, newest backup first."""
    return sorted(range(len(history.slots)), key=lambda device: -history.slots[device].backup_time)
