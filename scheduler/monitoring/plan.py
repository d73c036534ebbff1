"""The coming decisions, with the devices and backups named."""

from collections.abc import Sequence
from dataclasses import replace

from msgspec import Struct

from policies.model import Decision
from scheduler.agenda import wait_before
from scheduler.job import Job
from scheduler.retention.history import history_of
from scheduler.retention.inventory import Inventory


class Dropped(Struct, frozen=True):
    id: str | None  # None: it has not been made yet.
    time: float


class Planned(Struct, frozen=True):
    device: str | None
    time: float
    reason: str
    attach: str | None
    drops: list[Dropped]


def planned(inventory: Inventory, decision: Decision) -> Planned:
    return _planned(inventory, decision, _backups_by_device(inventory))


def coming_plan(job: Job, count: int) -> list[Planned]:
    from policies.simulation import empty_history, forecast

    inventory = job.inventory()
    # Before `init`, the plan is that of devices that are ready and empty.
    history = history_of(inventory) if job.state.job_id.get() else empty_history(job.planner)
    steps: list[Planned] = []
    backups = _backups_by_device(inventory)
    for decision in forecast(job.planner, history, job.clock(), count):
        if not steps and (wait := wait_before(job, decision)):
            decision = replace(decision, reason=str(wait))
        steps.append(step := _planned(inventory, decision, backups))
        if decision.device is not None:
            kept = [backup for backup in backups[decision.device] if backup not in step.drops]
            backups[decision.device] = [*kept, Dropped(None, decision.due_at)]
    return steps


def _backups_by_device(inventory: Inventory) -> list[list[Dropped]]:
    return [[Dropped(backup.id, backup.time) for backup in device.backups] for device in inventory.devices]


def _planned(inventory: Inventory, decision: Decision, backups: Sequence[Sequence[Dropped]]) -> Planned:
    device, attach = (
        None if index is None else inventory.devices[index].name
        for index in (decision.device, decision.attach)
    )
    held = () if decision.device is None else backups[decision.device]
    drops = list(held) if decision.drops is None else [held[index] for index in decision.drops if held]
    return Planned(device, decision.due_at, decision.reason, attach, drops)
