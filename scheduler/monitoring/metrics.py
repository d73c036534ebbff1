"""The status in Prometheus's text format."""

from collections.abc import Callable, Iterable, Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from scheduler.monitoring.health import HEALTH_CODES, ProblemKind
from scheduler.monitoring.status import DeviceStatus, Status
from scheduler.text import printable

_OF_THE_JOB: dict[str, tuple[str, Callable[[Status], float | None]]] = {
    "status_timestamp_seconds": ("When these figures were taken.", lambda it: it.time),
    "health": ("0 ok, 1 warning, 2 critical, 3 unknown.", lambda it: HEALTH_CODES[it.health]),
    "stale_timestamp_seconds": ("When the newest backup counts as overdue.", lambda it: it.stale_at),
    "next_backup_timestamp_seconds": (
        "When the next backup is due.",
        lambda it: it.next.time if it.next.device else None,
    ),
    "expected_loss_seconds": (
        "Expected time from the last clean backup to an infection noticed now.",
        lambda it: it.expected_loss_s,
    ),
    "no_clean_backup_ratio": (
        "The chance that an infection noticed now is older than every backup.",
        lambda it: it.no_clean_backup,
    ),
    "consecutive_failures": ("Backups that failed since the last success.", lambda it: it.failures_in_a_row),
    "last_run_duration_seconds": (
        "How long the last backup took, whatever its outcome.",
        lambda it: it.last_run.ended - it.last_run.started if it.last_run and it.last_run.ended else None,
    ),
    "guard_stopped": (
        "1 while the guard has stopped all backups.",
        lambda it: any(problem.kind == "suspicion" for problem in it.problems),
    ),
}
_OF_A_DEVICE: dict[str, tuple[str, Callable[[DeviceStatus], float | None]]] = {
    "backup_timestamp_seconds": ("The time of the device's backup.", lambda it: it.backup_time),
    "backup_age_seconds": ("The backup's age when these figures were taken.", lambda it: it.age_s),
    "backup_size_bytes": ("The size of the backup's files.", lambda it: it.size_bytes),
    "backup_damaged_entries": ("Damage found in the backup by verification.", lambda it: it.damaged_entries),
    "device_present": (
        "1 if the device was there when last looked for.",
        lambda it: it.presence == "present",
    ),
    "device_held": ("1 while the device is held.", lambda it: it.held),
    "device_free_bytes": ("Free space on a local device after its last backup.", lambda it: it.free_bytes),
    "device_verified_timestamp_seconds": ("When the device was last verified.", lambda it: it.verified_at),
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
            yield self._gauge(name, meaning, [({"device": it.name}, of_device(it)) for it in status.devices])
        wanted = {problem.device for problem in status.problems if problem.kind == "attach"}
        yield self._gauge(
            "device_wanted",
            "1 while the device should be attached.",
            [({"device": it.name}, it.name in wanted) for it in status.devices],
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
                named = {key: printable(it) for key, it in {"config": self._status.config, **labels}.items()}
                family.add_sample(family.name, named, float(value))
        return family
