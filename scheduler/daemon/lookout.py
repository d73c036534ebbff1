"""Notices devices that come and go between runs. It writes nothing, and never waits."""

import time

from scheduler.config.model import Device
from scheduler.devices.survey import Look, judge_identity, look_at, look_pulse
from scheduler.devices.transports.connect import connect
from scheduler.job import Job
from scheduler.system.pulse import Pulse, Watched

_TICKS_BETWEEN_REMOTE_LOOKS = 15  # Frequent failed logins get a host banned.


class Lookout:
    def __init__(self, tick_s: float) -> None:
        self._tick_s = tick_s
        self._looking: dict[str, tuple[Pulse, Watched[Look]]] = {}
        self._looked_at: dict[str, float] = {}

    def forget(self) -> None:
        """A run is about to look for itself."""
        for pulse, _ in self._looking.values():
            pulse.cancelled = True

    def has_news(self, job: Job) -> bool:
        """Whether some device is not as the state remembers it."""
        return any([self._check(job, device) for device in job.config.devices])  # noqa: C419

    def _check(self, job: Job, device: Device) -> bool:
        known, now = job.sighting(device), time.monotonic()
        if device.name in self._looking:
            pulse, watched = self._looking[device.name]
            pulse.cancelled |= pulse.quiet_s() > pulse.stall_timeout_s
            if not watched.finished:
                return False  # Never a second thread for a mount that hangs.
            del self._looking[device.name]
            if not pulse.cancelled:
                look = watched.result()
                judge_identity(look, job.state.job_id.get())
                return look.presence != known.presence or (
                    look.presence == "present" and look.marker != known.marker
                )
        is_local = device.location.transport == "local"
        wait_s = self._tick_s * (1 if is_local else _TICKS_BETWEEN_REMOTE_LOOKS)
        if (is_local or known.presence != "present") and now - self._looked_at.setdefault(
            device.name, now
        ) >= wait_s:
            self._looked_at[device.name] = now
            pulse = look_pulse(job, device)
            self._looking[device.name] = pulse, Watched(pulse, lambda: _look_and_leave(device, pulse))
        return False


def _look_and_leave(device: Device, pulse: Pulse) -> Look:
    with connect(device, pulse) as transport:
        return look_at(transport)
