"""The inventory as a policy sees it, and a policy's answer in the inventory's terms."""

from collections.abc import Collection
from dataclasses import replace

from policies.exposure.dwell import Exposure, job_exposure
from policies.model import Decision, History, KeptBackup, Settings, Slot
from scheduler.retention.inventory import Inventory, KnownBackup, KnownDevice
from scheduler.retention.rules import Purpose, objection_to_dropping

INFECTED_FIRST = "an infected backup goes before a clean one"


def history_of(inventory: Inventory) -> History:
    slots = tuple(_slot_of(inventory, device) for device in inventory.devices)
    if (stamp := inventory.last_stamp) is None:
        return History(slots)
    return History(slots, stamp.first_backup_time, stamp.policy_count, stamp.advanced_at)


def displaced_by(inventory: Inventory, decision: Decision) -> list[KnownBackup]:
    if decision.device is None:
        return []
    backups, drops = inventory.devices[decision.device].backups, infected_first(inventory, decision).drops
    return list(backups) if drops is None else [backups[index] for index in drops]


def infected_first(inventory: Inventory, decision: Decision) -> Decision:
    """A policy knows only times. In place of a clean backup, the oldest infected one on its device goes.

    A run that merely refreshes the newest backup is left as it is, so that repetition drops nothing old.
    """
    if decision.device is None or not decision.drops or not decision.advances:
        return decision
    backups = inventory.devices[decision.device].backups
    substitutes = (
        index
        for index, backup in enumerate(backups)
        if backup.infection and not backup.hold and index not in decision.drops
    )
    drops = tuple(index if backups[index].infection else next(substitutes, index) for index in decision.drops)
    if drops == decision.drops:
        return decision
    return replace(decision, drops=drops, reason=INFECTED_FIRST)


def exposure_of(
    inventory: Inventory,
    settings: Settings,
    now: float,
    without: Collection[str] = (),
    fresh_on: KnownDevice | None = None,
) -> Exposure:
    """The expected loss now, if the backups with these ids were gone and that device had a new one."""
    ages_s = [
        [now - backup.time for backup in device.backups if backup.id not in without]
        + ([0.0] if fresh_on and fresh_on.name == device.name else [])
        for device in inventory.devices
    ]
    return job_exposure(ages_s, settings, inventory.counts_device_loss)


def _slot_of(inventory: Inventory, device: KnownDevice) -> Slot:
    backups = tuple(
        KeptBackup(backup.time, objection_to_dropping(inventory, backup, Purpose.PLAN) is not None)
        for backup in device.backups
    )
    is_blocked = device.capacity == 1 and bool(backups) and all(backup.protected for backup in backups)
    return Slot(
        backup_time=backups[-1].time if backups else None,
        present=device.last_seen.presence == "present" and not device.is_resting,
        held=is_blocked or device.hold is not None,
        capacity=device.capacity,
        backups=backups,
    )
