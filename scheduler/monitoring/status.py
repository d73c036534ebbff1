"""The job's status as data. Text, JSON, metrics and the report are all made from it."""

from dataclasses import dataclass
from typing import Any

from policies.exposure.dwell import expected_loss
from policies.model import DAY_S, Decision, History, Slot
from scheduler.config.model import Device
from scheduler.formats.limits import describe_limits
from scheduler.job import Job
from scheduler.monitoring.health import Health, Problem, find_problems, stale_at
from scheduler.monitoring.outlook import outlook_of
from scheduler.state import locks
from scheduler.state.records import Presence, Run
from scheduler.text import format_duration, iso_time

INFECTION_AGES_S = {"a day": DAY_S, "a week": 7 * DAY_S, "a month": 30 * DAY_S, "six months": 182 * DAY_S}
_TIME_FIELDS = {
    "time",
    "started",
    "ended",
    "stale_at",
    "backup_time",
    "backup_ended",
    "held_until",
    "verified_at",
}


@dataclass(frozen=True)
class DeviceStatus:
    name: str
    location: str
    presence: Presence
    backup_time: float | None
    backup_ended: float | None
    age_s: float | None
    entries: int | None
    size_bytes: int | None
    free_bytes: int | None  # After its last backup; only known for local devices.
    held: bool
    hold_reason: str | None
    held_until: float | None
    verified_at: float | None
    damaged_entries: int
    limits: list[str]


@dataclass(frozen=True)
class Planned:
    device: str | None
    time: float
    reason: str
    attach: str | None


@dataclass(frozen=True)
class Scenario:
    """What a restore would give if the infection were this old."""

    infected_ago: str
    infected_ago_s: float
    device: str | None
    backup_time: float | None
    avoidable_loss_s: float | None  # From the backup to the infection.
    total_loss_s: float | None  # From the backup to now.


@dataclass(frozen=True)
class Status:
    time: float
    config: str
    health: Health
    summary: str
    problems: list[Problem]
    notes: list[str]
    policy: str
    devices: list[DeviceStatus]
    next: Planned
    scenarios: list[Scenario]
    expected_loss_s: float
    no_clean_backup: float
    stale_at: float | None
    evidence: list[str]  # The guard's; empty unless it has stopped the backups.
    failures_in_a_row: int
    daemon_running: bool
    running: Run | None
    last_run: Run | None  # The last backup that ended, in whatever way.


def build_status(job: Job) -> Status:
    now, settings, state = job.clock(), job.config.policy, job.state
    outlook = outlook_of(job)
    decision, problems = outlook.decision, find_problems(job, outlook)
    devices = [_device_status(job, device) for device in job.config.devices]
    ages_s = [it.age_s for it in devices if it.age_s is not None and not it.damaged_entries]
    exposure = expected_loss(ages_s, settings.horizon_s, settings.typical_dwell_s)
    suspicion, runs = state.suspicion.get(), state.runs(3, "backup")
    is_writing = (
        bool(runs) and runs[0].outcome == "running" and locks.is_locked(state.directory, locks.WRITER)
    )
    return Status(
        time=now,
        config=job.config.path,
        health=problems[0].severity if problems else "ok",
        summary=problems[0].message if problems else _all_is_well(devices),
        problems=problems,
        notes=outlook.notes,
        policy=outlook.policy,
        devices=devices,
        next=_planned(job, _paused(decision) if suspicion else decision),
        scenarios=[scenario(devices, now, age_s, label) for label, age_s in INFECTION_AGES_S.items()],
        expected_loss_s=exposure.loss_s,
        no_clean_backup=exposure.no_clean_backup,
        stale_at=stale_at(job, outlook),
        evidence=list(suspicion.evidence) if suspicion else [],
        failures_in_a_row=len(job.failure_streak()),
        daemon_running=locks.is_locked(state.directory, locks.DAEMON),
        running=runs[0] if is_writing else None,
        last_run=next((run for run in runs if run.outcome != "running"), None),
    )


def coming_plan(job: Job, count: int) -> list[Planned]:
    from policies.simulation import forecast

    history = job.history()
    if job.state.job_id.get() is None:  # Before `init`: as if all devices were ready and empty.
        history = History((Slot(),) * len(history.slots))
    return [_planned(job, decision) for decision in forecast(job.planner, history, job.clock(), count)]


def _planned(job: Job, decision: Decision) -> Planned:
    device, attach = (
        None if i is None else job.config.devices[i].name for i in (decision.device, decision.attach)
    )
    return Planned(device, decision.due_at, decision.reason, attach)


def scenario(devices: list[DeviceStatus], now: float, age_s: float, label: str = "") -> Scenario:
    infected_at = now - age_s
    clean = [
        (it.backup_time, it.name)
        for it in devices
        if it.backup_time is not None and (it.backup_ended or 0) < infected_at and not it.damaged_entries
    ]
    if not clean:
        return Scenario(label, age_s, None, None, None, None)
    backup_time, name = max(clean)
    return Scenario(label, age_s, name, backup_time, infected_at - backup_time, now - backup_time)


def to_json(value: Any) -> Any:
    """Plain values, with every point in time as ISO 8601."""
    if isinstance(value, Run):
        value = {name: getattr(value, name) for name in value.__struct_fields__}
    elif hasattr(value, "__dataclass_fields__"):
        value = vars(value)
    if isinstance(value, dict):
        return {key: iso_time(it) if key in _TIME_FIELDS else to_json(it) for key, it in value.items()}
    return [to_json(it) for it in value] if isinstance(value, list | tuple) else value


def _paused(decision: Decision) -> Decision:
    return Decision(None, decision.due_at, "the guard has stopped all backups until `backupd resume`")


def _all_is_well(devices: list[DeviceStatus]) -> str:
    ages_s = [device.age_s for device in devices if device.age_s is not None]
    return (
        f"{len(ages_s)} of {len(devices)} devices hold a backup; "
        f"the newest is {format_duration(min(ages_s))} old, the oldest {format_duration(max(ages_s))}"
    )


def _device_status(job: Job, device: Device) -> DeviceStatus:
    sighting, hold = job.sighting(device), job.hold_on(device)
    backup, current = sighting.backup, job.verification_of(device)
    last_verified = job.state.verifications.get(device.name)
    return DeviceStatus(
        name=device.name,
        location=str(device.location),
        presence=sighting.presence,
        backup_time=backup.stamp.started if backup else None,
        backup_ended=backup.stamp.ended if backup else None,
        age_s=job.clock() - backup.stamp.started if backup else None,
        entries=backup.entries if backup else None,
        size_bytes=backup.size if backup else None,
        free_bytes=job.state.free_bytes.get(device.name),
        held=hold is not None,
        hold_reason=hold.reason if hold else None,
        held_until=hold.until if hold else None,
        verified_at=last_verified.time if last_verified else None,
        damaged_entries=current.problem_count if current else 0,
        limits=describe_limits(sighting.marker.abilities.keeps) if sighting.marker else [],
    )
