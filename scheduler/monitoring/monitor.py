"""The one door to all monitoring. It never fails or waits, and loads only what the config asks for."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from scheduler.config.model import Monitoring
from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.monitoring.background import Warn, describe_failure
from scheduler.monitoring.status import Status, build_status
from scheduler.state.records import Run

_PATIENCE_OF_A_COMMAND_S = 30.0


class Monitor:
    def __init__(self, settings: Monitoring, warn: Warn, in_daemon: bool = False) -> None:
        self.settings = settings
        self._warn = warn
        self._textfile, self._endpoint, self._pinger, self._notifications = None, None, None, None
        self._crash = self._last_failure = ""
        if settings.metrics_file:
            from scheduler.monitoring.textfile import Textfile

            self._textfile = Textfile(settings.metrics_file, warn)
        if settings.metrics_port and in_daemon:
            from scheduler.monitoring.endpoint import Endpoint

            self._endpoint = Endpoint(settings.metrics_port, warn)
        if settings.ping_url:
            from scheduler.monitoring.ping import Pinger

            self._pinger = Pinger(settings.ping_url, warn)
        if settings.notify:
            from scheduler.monitoring.notifications import Notifications

            self._notifications = Notifications(settings.notify, warn, check_urls=in_daemon)

    def backup_began(self) -> None:
        if self._pinger:
            self._pinger.start()

    def backup_ended(self, run: Run) -> None:
        # One that was interrupted stays open at the switch, which goes off unless another soon ends.
        if self._pinger and run.outcome != "interrupted":
            self._pinger.end("" if run.succeeded else run.error or run.outcome)

    def backup_crashed(self, cause: str) -> None:
        """It failed in a way that the journal may not show."""
        self._crash = cause
        if self._pinger:
            self._pinger.end(cause)

    def record_ping(self, job: Job) -> bool:
        """Let `status` know how the last ping fared. Return whether that is news."""
        if not (self._pinger and self._pinger.outcomes):
            return False
        cause = self._pinger.outcomes.pop()
        with suppress(BackupdError):  # A state that cannot be written is a problem of its own.
            if cause != (job.state.ping_failure.get() or ""):
                job.state.ping_failure.put(cause)
                return True
        return False

    def observe(self, job: Job, status: Status | None = None) -> None:
        if self.record_ping(job):
            status = None
        if not (self._textfile or self._endpoint or self._notifications):
            return
        crash, self._crash, failure = self._crash, "", ""
        try:
            status = status or build_status(job)
            if self._textfile:
                self._textfile.observe(status)
            if self._endpoint:
                self._endpoint.observe(status)
            if self._notifications:
                self._notifications.observe(job, status, crash)
        except Exception as error:
            if (failure := describe_failure(error)) != self._last_failure:
                self._warn(f"cannot report the status: {failure}")
        self._last_failure = failure

    def close(self, patience_s: float = 0.0) -> None:
        """What is still under way after `patience_s` goes on for as long as the process lives."""
        if self._endpoint:
            self._endpoint.close()
        deadline = time.monotonic() + patience_s
        for outlet in (self._textfile, self._pinger, self._notifications):
            if outlet and patience_s and not outlet.queue.wait(deadline - time.monotonic()):
                self._warn(f"gave up waiting to {outlet.queue.purpose}")


@contextmanager
def monitored(job: Job, warn: Warn) -> Iterator[Monitor]:
    """For a command: report how things stand once it has done its work, or has failed to."""
    monitor = Monitor(job.config.monitoring, warn)
    patience_s = _PATIENCE_OF_A_COMMAND_S
    try:
        yield monitor
    except KeyboardInterrupt:
        patience_s = 0.0
        raise
    finally:
        monitor.observe(job)
        monitor.close(patience_s)
        if monitor.record_ping(job):
            monitor.observe(job)
            monitor.close(patience_s)
