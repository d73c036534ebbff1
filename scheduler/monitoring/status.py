"""The job's status as data. Text, JSON, metrics and the report are all made from it."""

from collections.abc import Iterator, Sequence
from typing import Any

from msgspec import Struct, structs

from policies.model import DAY_S, Decision
from scheduler.formats.limits import describe_limits
from scheduler.job import Job
from scheduler.journal import failed_or_killed_backups
from scheduler.monitoring.health import Health, Problem, can_do_without, find_problems, stale_at
from scheduler.monitoring.outlook import outlook_of
from scheduler.monitoring.plan import Planned, coming_plan, planned
from scheduler.retention.history import exposure_of, infected_first
from scheduler.retention.inventory import Inventory, KnownBackup, KnownDevice
from scheduler.state import locks
from scheduler.state.records import Presence, Run
from scheduler.text import count_of, format_duration, iso_time

__all__ = [
    "BackupStatus",
    "DeviceStatus",
    "Scenario",
    "Status",
    "backup_status",
    "build_status",
    "coming_plan",
    "scenario",
    "to_json",
]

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
    "seen_at",
    "looked_at",
}


class BackupStatus(Struct, frozen=True):
    id: str
    device: str
    time: float
    ended: float
    held: bool
    hold_reason: str | None
    held_until: float | None
    entries: int
    size: int
    unique_bytes: int | None  # What no other backup on its device holds.
    damaged_entries: int
    infected: bool = False  # Whether it is marked so.
    infected_reason: str | None = None


class DeviceStatus(Struct, frozen=True):
    """The fields that speak of one backup speak of the newest."""

    name: str
    location: str
    presence: Presence
    backup_time: float | None
    backup_ended: float | None
    age_s: float | None
    entries: int | None
    size_bytes: int | None
    free_bytes: int | None  # After its last backup, if it can tell.
    held: bool
    hold_reason: str | None
    held_until: float | None
    verified_at: float | None
    damaged_entries: int  # In its most damaged backup.
    limits: list[str]
    left_to_prune: list[str]  # The ids of snapshots that a restic repository would not let go.
    backup_count: int
    max_backups: int
    used_bytes: int | None
    max_size: int | None
    seen_at: float | None
    infected_backups: int = 0


class Scenario(Struct, frozen=True):
    """What a restore would give if the infection were this old."""

    infected_ago: str
    infected_ago_s: float
    device: str | None
    backup_time: float | None
    avoidable_loss_s: float | None  # From the backup to the infection.
    total_loss_s: float | None  # From the backup to now.
    backup: str | None = None


class Status(Struct, frozen=True):
    time: float
    config: str
    health: Health
    summary: str
    problems: list[Problem]
    notes: list[str]
    policy: str
    devices: list[DeviceStatus]
    backups: list[BackupStatus]  # Oldest first.
    next: Planned
    bring_next: str | None  # Of disks that take turns, the one whose turn is next.
    scenarios: list[Scenario]
    expected_loss_s: float
    no_clean_backup: float
    stale_at: float | None
    evidence: list[str]  # The guard's. It is empty unless the guard has stopped the backups.
    failures_in_a_row: int
    looked_at: float | None  # When a run last read the devices. All that is said of them is as of then.
    daemon_running: bool
    running: Run | None
    last_run: Run | None  # The last backup that ended, in whatever way.

    @property
    def is_without_config(self) -> bool:
        """Only the devices were read, so nothing is known of the daemon, the runs or the guard."""
        return not self.config

    @property
    def has_one_each(self) -> bool:
        """Whether each device holds one backup at most, and stands for it."""
        return all(device.max_backups == 1 >= device.backup_count for device in self.devices)


def build_status(job: Job) -> Status:
    now, state, inventory = job.clock(), job.state, job.inventory()
    outlook = outlook_of(job)
    decision, problems = outlook.decision, find_problems(job, outlook, inventory)
    unique = {key: size for use in state.device_use.all().values() for key, size in use.unique_bytes.items()}
    backups = [backup_status(known, unique.get(known.id)) for known in reversed(inventory.backups())]
    # A disk that was seen to hold something else has lost its backups, for all that we know.
    wiped = {device.name for device in inventory.devices if device.last_seen.presence == "unclaimed"}
    backdated = {known.id for known in inventory.backups() if known.backup.stamp.is_backdated(now)}
    reliable = [backup for backup in backups if backup.device not in wiped and backup.id not in backdated]
    unusable = {one.id for one in backups if one.damaged_entries or one.infected or one.device in wiped}
    exposure = exposure_of(inventory, job.config.policy, now, without=unusable)
    suspicion, runs = state.suspicion.get(), state.runs(3, "backup")
    is_writing = (
        bool(runs) and runs[0].outcome == "running" and locks.is_locked(state.directory, locks.WRITER)
    )
    return Status(
        time=now,
        config=job.config.path,
        health=problems[0].severity if problems else "ok",
        summary=problems[0].message if problems else _all_is_well(inventory, now),
        problems=problems,
        notes=outlook.notes,
        policy=outlook.policy,
        devices=[_device_status(job, device) for device in inventory.devices],
        backups=backups,
        next=planned(inventory, _paused(decision) if suspicion else infected_first(inventory, decision)),
        bring_next=next(_disks_to_bring(inventory, decision), None),
        scenarios=[scenario(reliable, now, age_s, label) for label, age_s in _infection_ages_s(job).items()],
        expected_loss_s=exposure.loss_s,
        no_clean_backup=exposure.no_clean_backup,
        stale_at=stale_at(job, outlook),
        evidence=list(suspicion.evidence) if suspicion else [],
        failures_in_a_row=len(failed_or_killed_backups(job)),
        looked_at=state.looked_at.get(),
        daemon_running=locks.is_locked(state.directory, locks.DAEMON),
        running=runs[0] if is_writing else None,
        last_run=next((run for run in runs if run.outcome != "running"), None),
    )


def scenario(backups: Sequence[BackupStatus], now: float, age_s: float, label: str = "") -> Scenario:
    """The backups must come oldest first. As in a restore, their order counts for more than their dates."""
    infected_at, clean = now - age_s, None
    for backup in backups:
        if infected_at <= backup.ended <= now:
            break
        if backup.ended < infected_at and not backup.damaged_entries and not backup.infected:
            clean = backup
    if clean is None:
        return Scenario(label, age_s, None, None, None, None)
    return Scenario(
        label, age_s, clean.device, clean.time, infected_at - clean.time, now - clean.time, clean.id
    )


def backup_status(known: KnownBackup, unique_bytes: int | None) -> BackupStatus:
    backup, hold = known.backup, known.hold
    return BackupStatus(
        id=known.id,
        device=known.device.name,
        time=known.time,
        ended=backup.stamp.ended,
        held=hold is not None,
        hold_reason=hold.reason if hold else None,
        held_until=hold.until if hold else None,
        entries=backup.entries,
        size=backup.size,
        unique_bytes=unique_bytes,
        damaged_entries=known.damage.problem_count if known.damage else 0,
        infected=bool(known.infection),
        infected_reason=known.infection or None,
    )


def to_json(value: Any) -> Any:
    """Plain values, with every point in time as ISO 8601."""
    if isinstance(value, Struct):
        value = structs.asdict(value)
    elif hasattr(value, "__dataclass_fields__"):
        value = vars(value)
    if isinstance(value, dict):
        return {key: iso_time(part) if key in _TIME_FIELDS else to_json(part) for key, part in value.items()}
    return [to_json(part) for part in value] if isinstance(value, list | tuple) else value


def _infection_ages_s(job: Job) -> dict[str, float]:
    """Ages far beyond the horizon are left out. A horizon of less than a week gets ages to match."""
    horizon_s = job.config.policy.horizon_s
    if horizon_s >= 7 * DAY_S:
        return {label: age_s for label, age_s in INFECTION_AGES_S.items() if age_s <= 2 * horizon_s}
    ages_s = (max(1, round(horizon_s / divisor)) for divisor in (30, 12, 6, 2))
    return {format_duration(age_s): float(age_s) for age_s in ages_s}


def _paused(decision: Decision) -> Decision:
    return Decision(None, decision.due_at, "the guard has stopped all backups until `backupd resume`")


def _disks_to_bring(inventory: Inventory, decision: Decision) -> Iterator[str]:
    """The policy's wish comes first, and then the disk that has gone longest without a backup."""
    if not can_do_without(inventory, decision):
        return
    if decision.attach is not None and inventory.devices[decision.attach].last_seen.presence == "absent":
        yield inventory.devices[decision.attach].name
    absent = [device for device in inventory.devices if device.last_seen.presence == "absent"]
    for device in sorted(
        absent, key=lambda device: device.newest.backup.stamp.serial if device.newest else 0
    ):
        yield device.name


def _all_is_well(inventory: Inventory, now: float) -> str:
    ages_s, devices = [now - backup.time for backup in inventory.backups()], inventory.devices
    if all(device.capacity == 1 >= len(device.backups) for device in devices):
        held = f"{len(ages_s)} of {len(devices)} devices hold a backup"
    else:
        in_use = sum(bool(device.backups) for device in devices)
        held = f"{count_of(len(ages_s), 'backup')} on {count_of(in_use, 'device')}"
    return (
        f"{held}; the newest is {format_duration(min(ages_s))} old, the oldest {format_duration(max(ages_s))}"
    )


def _device_status(job: Job, device: KnownDevice) -> DeviceStatus:
    name, newest, marker = device.name, device.newest, device.last_seen.marker
    hold = newest.hold if newest else device.hold
    verified, use = job.state.verifications.get(name), job.state.device_use.get(name)
    backlog = [use.backlog] if use and use.backlog else []
    return DeviceStatus(
        name=name,
        location=str(device.device.location),
        presence=device.last_seen.presence,
        backup_time=newest.time if newest else None,
        backup_ended=newest.backup.stamp.ended if newest else None,
        age_s=job.clock() - newest.time if newest else None,
        entries=newest.backup.entries if newest else None,
        size_bytes=newest.backup.size if newest else None,
        free_bytes=job.state.free_bytes.get(name),
        held=hold is not None,
        hold_reason=hold.reason if hold else None,
        held_until=hold.until if hold else None,
        verified_at=verified.time if verified else None,
        damaged_entries=max(
            (backup.damage.problem_count for backup in device.backups if backup.damage), default=0
        ),
        limits=[*(describe_limits(marker.abilities.keeps) if marker else ()), *backlog],
        left_to_prune=list(use.left_to_prune) if use else [],
        backup_count=len(device.backups),
        max_backups=device.capacity,
        used_bytes=use.used_bytes if use and newest else None,
        max_size=device.device.max_size,
        seen_at=job.state.seen_at.get(name),
        infected_backups=sum(bool(backup.infection) for backup in device.backups),
    )
