"""The status in Prometheus's text format."""

from collections.abc import Callable, Iterable, Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from scheduler.monitoring.health import HEALTH_CODES, ProblemKind
from scheduler.monitoring.status import BackupStatus, DeviceStatus, Status
from scheduler.text import printable

_OF_THE_JOB: dict[str, tuple[str, Callable[[Status], float | None]]] = {
    "status_timestamp_seconds": ("When these figures were taken.", lambda status: status.time),
    "health": ("0 ok, 1 warning, 2 critical, 3 unknown.", lambda status: HEALTH_CODES[status.health]),
    "stale_timestamp_seconds": ("When the newest backup counts as overdue.", lambda status: status.stale_at),
    "next_backup_timestamp_seconds": (
        "When the next backup is due.",
        lambda status: status.next.time if status.next.device else None,
    ),
    "expected_loss_seconds": (
        "Expected time from the last clean backup to an infection noticed now.",
        lambda status: status.expected_loss_s,
    ),
    "no_clean_backup_ratio": (
        "The chance that an infection noticed now is older than every backup.",
        lambda status: status.no_clean_backup,
    ),
    "consecutive_failures": (
        "Backups that failed since the last success.",
        lambda status: status.failures_in_a_row,
    ),
    "last_run_duration_seconds": (
        "How long the last backup took, whatever its outcome.",
        lambda status: (
            status.last_run.ended - status.last_run.started
            if status.last_run and status.last_run.ended
            else None
        ),
    ),
    "guard_stopped": (
        "1 while the guard has stopped all backups.",
        lambda status: any(problem.kind == "suspicion" for problem in status.problems),
    ),
}
_OF_A_DEVICE: dict[str, tuple[str, Callable[[DeviceStatus], float | None]]] = {
    "backup_timestamp_seconds": (
        "The time of the device's newest backup.",
        lambda device: device.backup_time,
    ),
    "backup_age_seconds": ("Its age when these figures were taken.", lambda device: device.age_s),
    "backup_size_bytes": ("The size of its files.", lambda device: device.size_bytes),
    "backup_damaged_entries": (
        "Damage found in the device's most damaged backup.",
        lambda device: device.damaged_entries,
    ),
    "device_present": (
        "1 if the device was there when last looked for.",
        lambda device: device.presence == "present",
    ),
    "device_held": ("1 while its newest backup is held.", lambda device: device.held),
    "device_free_bytes": (
        "Free space after its last backup, if it can tell.",
        lambda device: device.free_bytes,
    ),
    "device_backups": ("How many backups the device holds.", lambda device: device.backup_count),
    "device_max_backups": ("How many it may hold.", lambda device: device.max_backups),
    "device_used_bytes": ("The room that its backups take.", lambda device: device.used_bytes),
    "device_max_size_bytes": ("Its max_size.", lambda device: device.max_size),
    "device_seen_timestamp_seconds": (
        "When the device was last found attached.",
        lambda device: device.seen_at,
    ),
    "device_verified_timestamp_seconds": (
        "When the device was last verified.",
        lambda device: device.verified_at,
    ),
}
_OF_ITS_BACKUPS: dict[str, tuple[str, Callable[[list[BackupStatus]], float | None]]] = {
    "oldest_backup_timestamp_seconds": (
        "The time of the device's oldest backup.",
        lambda backups: backups[0].time if backups else None,
    ),
    "device_held_backups": (
        "How many of its backups are held.",
        lambda backups: sum(backup.held for backup in backups),
    ),
    "device_infected_backups": (
        "How many are marked as infected.",
        lambda backups: sum(backup.infected for backup in backups),
    ),
    "device_damaged_backups": (
        "How many are known to be damaged.",
        lambda backups: sum(backup.damaged_entries > 0 for backup in backups),
    ),
}


def render_metrics(status: Status) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_StatusCollector(status))
    return generate_latest(registry)


class _StatusCollector(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[GaugeMetricFamily]:
        status = self._status
        for name, (meaning, of_job) in _OF_THE_JOB.items():
            yield self._gauge(name, meaning, [({}, of_job(status))])
        for name, (meaning, of_device) in _OF_A_DEVICE.items():
            yield self._gauge(
                name, meaning, [({"device": device.name}, of_device(device)) for device in status.devices]
            )
        for name, (meaning, of_backups) in _OF_ITS_BACKUPS.items():
            # Ids are no labels, since each would leave a dead series behind.
            samples = [
                (
                    {"device": device.name},
                    of_backups([backup for backup in status.backups if backup.device == device.name]),
                )
                for device in status.devices
            ]
            yield self._gauge(name, meaning, samples)
        wanted = {problem.device for problem in status.problems if problem.kind == "attach"}
        yield self._gauge(
            "device_wanted",
            "1 while the device should be attached.",
            [({"device": device.name}, device.name in wanted) for device in status.devices],
        )
        kinds = [problem.kind for problem in status.problems]
        yield self._gauge(
            "problems",
            "The problems that `backupd status` shows, by kind.",
            [({"kind": kind}, kinds.count(kind)) for kind in get_args(ProblemKind)],
        )

    def _gauge(
        self, name: str, meaning: str, samples: Iterable[tuple[dict[str, str], float | None]]
    ) -> GaugeMetricFamily:
        family = GaugeMetricFamily(f"backupd_{name}", meaning)
        for labels, value in samples:
            if value is not None:
                # The config's path tells apart the jobs that share one node exporter.
                named = {
                    key: printable(text) for key, text in {"config": self._status.config, **labels}.items()
                }
                family.add_sample(family.name, named, float(value))
        return family
