"""Notices devices that come and go between runs. It writes nothing, and never waits."""

import time
from contextlib import closing

from scheduler.config.model import Device
from scheduler.devices.reading import READING_TIMEOUT_S, judge_identity, store_for
from scheduler.job import Job
from scheduler.stores.interface import DeviceReading, Store
from scheduler.system.watchdog import StallWatchdog, Watched

_TICKS_BETWEEN_REMOTE_READINGS = 15  # Frequent failed logins get a host banned.


class DeviceWatcher:
    def __init__(self, tick_s: float) -> None:
        self._tick_s = tick_s
        self._under_way: dict[str, tuple[StallWatchdog, Watched[DeviceReading]]] = {}
        self._read_at: dict[str, float] = {}

    def forget(self) -> None:
        """Give up the readings under way, since a run is about to make its own."""
        for watchdog, _ in self._under_way.values():
            watchdog.cancelled = True

    def has_news(self, job: Job) -> bool:
        """Whether some device is not as the state remembers it."""
        return any([self._check(job, device) for device in job.config.devices])  # noqa: C419

    def _check(self, job: Job, device: Device) -> bool:
        known, now = job.last_seen(device), time.monotonic()
        if device.name in self._under_way:
            watchdog, watched = self._under_way[device.name]
            watchdog.cancelled |= watched.is_stalled and not watched.finished
            if not watched.finished:
                return False  # A mount that hangs never gets a second thread.
            del self._under_way[device.name]
            if not watchdog.cancelled:
                reading = judge_identity(job, watched.result(), job.state.job_id.get())
                has_changed = reading.presence == "present" and reading.marker != known.marker
                return has_changed or reading.presence != known.presence
        is_local = device.location.is_local
        wait_s = self._tick_s * (1 if is_local else _TICKS_BETWEEN_REMOTE_READINGS)
        hosts_being_read = {
            other.location.host for other in job.config.devices if other.name in self._under_way
        }
        if not is_local and device.location.host in hosts_being_read:
            return False  # Its turn comes at a later tick, since a server may refuse a second client.
        if (is_local or known.presence != "present") and now - self._read_at.setdefault(
            device.name, now
        ) >= wait_s:
            self._read_at[device.name] = now
            store = store_for(job, device)
            watched = Watched(store.watchdog, lambda: _read_and_leave(store), READING_TIMEOUT_S)
            self._under_way[device.name] = store.watchdog, watched
        return False


def _read_and_leave(store: Store) -> DeviceReading:
    with closing(store):
        return store.read()
