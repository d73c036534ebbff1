"""Takes back what `init` has made on this machine, when the setup turns out to be of no use."""

import os
from contextlib import suppress

from scheduler.config.model import Device
from scheduler.job import Job
from scheduler.system.files import remove_entry


class Footprint:
    """Remembers a directory as it is before anything is made in it. It need not exist."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._names: set[str] | None = None  # None: it could not be listed, so nothing is known to be ours.
        self._missing: list[str] = []  # The deepest comes first.
        while not os.path.lexists(path):
            self._missing.append(path)
            path = os.path.dirname(path)
        with suppress(OSError):
            self._names = set() if self._missing else set(os.listdir(self._path))

    @property
    def was_vacant(self) -> bool:
        return self._names is not None and self._names <= {"lost+found"}

    def remove_new_content(self) -> None:
        """Only a directory that was vacant is cleared, since all in it is then known to be new."""
        if self.was_vacant and os.path.isdir(self._path):
            for name in set(os.listdir(self._path)) - {"lost+found"}:
                remove_entry(os.fsencode(os.path.join(self._path, name)))
        self.remove_new_directories()

    def remove_new_directories(self) -> None:
        """One that is not empty stays."""
        for path in self._missing:
            with suppress(OSError):
                os.rmdir(path)


class NewDevices:
    """Local devices that are about to be claimed. A remote one keeps its marker, which does no harm."""

    def __init__(self, job: Job, devices: list[Device]) -> None:
        self._job = job
        self._footprints = {
            device: Footprint(device.location.path)
            for device in devices
            if device.location.is_local and job.last_seen(device).marker is None
        }

    def unclaim(self) -> None:
        """The caller must have been the job's writer since before the claim."""
        state = self._job.state
        for device, footprint in reversed(self._footprints.items()):
            marker = self._job.last_seen(device).marker
            if marker and not marker.backups and footprint.was_vacant:
                footprint.remove_new_content()
            for records in (state.last_seen, state.mounts, state.seen_at, state.missed_at):
                records.delete(device.name)
