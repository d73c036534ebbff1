"""Corrects the policy's plan for the infected backups, which go first but of which a policy knows nothing."""

from msgspec.structs import replace

from scheduler.job import Job
from scheduler.monitoring.plan import Dropped, Planned, coming_plan
from scheduler.retention.history import INFECTED_FIRST


def plan_with_marks(job: Job, count: int) -> list[Planned]:
    """The first step is exact. Later ones assume that a backup which was spared goes at the next chance."""
    steps = coming_plan(job, count)
    for device in job.inventory().devices:
        infected = [Dropped(one.id, one.time) for one in device.backups if one.infection and not one.hold]
        spared: dict[Dropped, Dropped] = {}  # By the backup that went in its place.
        for number, step in enumerate(steps):
            if step.device != device.name:
                continue
            drops = [_drop_instead(drop, infected, spared) for drop in step.drops]
            if drops != step.drops:
                is_for_infection = any(drop in spared for drop in drops)
                reason = INFECTED_FIRST if is_for_infection else "replaces a backup that was spared before"
                steps[number] = replace(step, drops=drops, reason=reason)
    return steps


def _drop_instead(drop: Dropped, infected: list[Dropped], spared: dict[Dropped, Dropped]) -> Dropped:
    drop = spared.pop(drop, drop)
    if drop in infected:
        infected.remove(drop)
    elif infected:
        spared[substitute := infected.pop(0)] = drop
        return substitute
    return drop
