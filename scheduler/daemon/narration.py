"""What the daemon tells its log and systemd: each thing once."""

import time

import structlog

from scheduler.agenda import Wait
from scheduler.daemon.systemd import Notifier
from scheduler.daemon.worker import Result
from scheduler.errors import BackupdError
from scheduler.job import Clock
from scheduler.monitoring.status import Status
from scheduler.state.records import Run, RunKind
from scheduler.text import format_time, iso_time

_CLOCK_JUMP_S = 120.0

log = structlog.get_logger()


class Narrator:
    def __init__(self, systemd: Notifier, clock: Clock) -> None:
        self._systemd, self._clock = systemd, clock
        self._clock_offset_s = self._measure_clock_offset()
        self._told: dict[str, object] = {}

    def watch_the_clock(self) -> None:
        before, self._clock_offset_s = self._clock_offset_s, self._measure_clock_offset()
        if abs(self._clock_offset_s - before) > _CLOCK_JUMP_S:
            log.warning("clock_jumped", by_s=round(self._clock_offset_s - before))

    def tell_start(self, kind: RunKind, device: str | None) -> None:
        log.info(f"{kind}_started", device=device)

    def tell_result(self, result: Result) -> None:
        if result.error:
            log.error("worker_failed", error=result.error, hint=result.hint)
        if result.run:
            _tell_run(result.run)

    def tell_of_monitoring(self, failure: str) -> None:
        """From any thread."""
        log.warning("monitoring_failed", error=failure)

    def tell_trouble(self, error: BackupdError) -> None:
        if self._is_news("trouble", str(error)):
            log.error("state_unusable", error=str(error), hint=error.hint)

    def tell_status(self, status: Status, wait: Wait | None) -> None:
        step = status.next
        if self._is_news("wait", wait) and wait:
            log.info("backup_waiting", device=step.device, wanted=wait.wanted, until=iso_time(wait.until))
        is_ahead = step.time > self._clock()  # Not status.time: a decision for "now" is made just after it.
        if (
            is_ahead
            and step.device
            and not status.running
            and self._is_news("next", (step.device, round(step.time)))
        ):
            log.info("backup_scheduled", device=step.device, at=iso_time(step.time), reason=step.reason)
        for device in status.devices:
            if self._is_news(f"device {device.name}", device.presence, usual="present"):
                log.info("device_changed", device=device.name, presence=device.presence)
        problems = [
            problem
            for problem in status.problems
            if problem.kind not in ("no_backup", "failure", "incomplete")
        ]
        if self._is_news("problems", [(problem.kind, problem.device) for problem in problems], usual=[]):
            for problem in problems:
                tell = log.critical if problem.severity == "critical" else log.warning
                tell("problem", kind=problem.kind, message=problem.message, hint=problem.hint)
        if self._is_news("line", line := _status_line(status, is_ahead, wait)):
            self._systemd.send(STATUS=line)

    def _is_news(self, topic: str, value: object, usual: object = None) -> bool:
        before, self._told[topic] = self._told.get(topic, usual), value
        return value != before

    def _measure_clock_offset(self) -> float:
        return self._clock() - time.clock_gettime(time.CLOCK_BOOTTIME)  # Which counts a suspend too.


def _tell_run(run: Run) -> None:
    if not run.succeeded:
        log.error(f"{run.kind}_{run.outcome}", device=run.device, error=run.error, hint=run.hint)
    else:
        counts = (
            {
                "backup": run.backup,
                "dropped": " ".join(run.dropped),
                "copied_files": run.copied_files,
                "copied_bytes": run.copied_bytes,
            }
            if run.kind == "backup"
            else {}
        )
        duration_s = round((run.ended or run.started) - run.started, 2)
        log.info(
            f"{run.kind}_finished", device=run.device, duration_s=duration_s, entries=run.entries, **counts
        )
    for warning in run.warnings:
        log.warning(f"{run.kind}_warning", device=run.device, message=warning)


def _status_line(status: Status, is_ahead: bool, wait: Wait | None) -> str:
    step = status.next
    if status.running:
        doing = f"Backing up onto {status.running.device}"
    elif wait:
        doing = f"A backup is due, but {wait}"
    elif step.device is None:
        doing = f"No backup is scheduled: {step.reason}"
    else:
        doing = f"Next backup: {step.device} " + (f"at {format_time(step.time)}" if is_ahead else "now")
    return doing if status.health == "ok" else f"{doing}. {status.health.upper()}: {status.summary}"
