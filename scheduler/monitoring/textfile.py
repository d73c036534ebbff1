"""Keeps the metrics in a file for the node exporter."""

import os
import tempfile
import time
from contextlib import suppress
from functools import partial

from scheduler.monitoring.background import BackgroundQueue, Warn
from scheduler.monitoring.metrics import render_metrics
from scheduler.monitoring.status import Status

_REFRESH_S = 60.0


class Textfile:
    def __init__(self, path: str, warn: Warn) -> None:
        self.queue = BackgroundQueue(f"write {path}", warn)
        self._path = path
        self._written: object = None

    def observe(self, status: Status) -> None:
        """Write when something has happened, and once a minute as the ages grow."""
        events = (
            time.monotonic() // _REFRESH_S,
            status.last_run,
            [(problem.kind, problem.device) for problem in status.problems],
            [(device.name, device.presence, device.held, device.verified_at) for device in status.devices],
            status.backups,
        )
        if events != self._written or self.queue.failures_in_a_row:
            self._written = events
            self.queue.add(partial(self._write, status))

    def _write(self, status: Status) -> None:
        # A name of its own, since a command may write beside the daemon. The exporter reads only *.prom.
        fd, temporary = tempfile.mkstemp(".new", ".backupd-", os.path.dirname(self._path))
        try:
            with open(fd, "wb") as file:
                os.fchmod(fd, 0o644)  # The exporter is another user.
                file.write(render_metrics(status))
            os.replace(temporary, self._path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(temporary)
