"""The daemon's loop. APScheduler and signals only wake it; it decides afresh from the state each time.

That avoids APScheduler's traps: no job runs long or adds another, and a late one is not dropped. The
loop also wakes by itself, because APScheduler sleeps through a suspend or a jump of the clock.
"""

import queue
import signal
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal

import structlog
from apscheduler.schedulers.background import BackgroundScheduler

from policies.model import PolicyError
from scheduler.agenda import Task, current_wait, next_task, retry_delay_s
from scheduler.config.load import load_config
from scheduler.daemon.device_watcher import DeviceWatcher
from scheduler.daemon.narration import Narrator
from scheduler.daemon.systemd import Notifier
from scheduler.daemon.worker import Assignment, Result, Worker
from scheduler.devices.reading import read_devices, require_initialised
from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.monitoring.monitor import Monitor
from scheduler.monitoring.status import build_status
from scheduler.state import locks
from scheduler.state.store import StateDamaged

Event = Literal["wake", "reload", "stop"]

_LONGEST_TICK_S = 20.0
_SHORTEST_TICK_S = 0.5
_TIME_FOR_LAST_MESSAGES_S = 5.0

log = structlog.get_logger()


class Daemon:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()  # Safe inside a signal handler.
        self._alarm = BackgroundScheduler(timezone=UTC)
        self._systemd = Notifier()
        self._narrator = Narrator(self._systemd, job.clock)
        self._device_watcher = DeviceWatcher(self._tick_s)
        self._monitor = self._open_monitor()
        self._worker: Worker | None = None
        self._must_read_devices = True
        self._worker_failures = 0
        self._rest_until = 0.0  # On the monotonic clock.

    @property
    def _tick_s(self) -> float:
        return min(max(self._job.config.policy.min_interval_s / 2, _SHORTEST_TICK_S), _LONGEST_TICK_S)

    def _open_monitor(self) -> Monitor:
        return Monitor(self._job.config.monitoring, self._narrator.tell_of_monitoring, in_daemon=True)

    def run(self) -> None:
        signal.signal(signal.SIGHUP, lambda number, frame: self._events.put("reload"))
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda number, frame: self._events.put("stop"))
        with locks.exclusive(self._job.config.state_dir, locks.DAEMON):
            self._require_a_job()
            self._alarm.start()
            log.info("daemon_started", config=self._job.config.path, policy=self._job.planner.describe())
            self._systemd.send(READY="1")
            try:
                self._loop()
            finally:
                self._shut_down()

    def _require_a_job(self) -> None:
        job = self._job
        job.ignore_damaged_state()
        if job.state.job_id.get() is None:
            with job.writing(), read_devices(job) as readings:
                require_initialised(job, readings.values())

    def _loop(self) -> None:
        event: Event = "wake"
        while event != "stop":
            if event == "reload":
                self._reload()
            self._systemd.send(WATCHDOG="1")
            self._step()
            event = "wake"
            with suppress(queue.Empty):
                event = self._events.get(
                    timeout=min(self._tick_s, self._systemd.ping_interval_s or self._tick_s)
                )

    def _step(self) -> None:
        self._narrator.watch_the_clock()
        self._hear_the_worker()
        try:
            self._job.reopen_state()
            self._must_read_devices |= self._job.state.job_id.get() is None
            if self._worker is None:
                self._start_or_schedule()
            status = build_status(self._job)
            self._narrator.tell_status(status, None if status.running else current_wait(self._job))
            self._monitor.observe(self._job, status)
        except BackupdError as error:
            self._narrator.tell_trouble(error)
            if isinstance(error, StateDamaged) and self._worker is None and self._may_start():
                self._start(Assignment(self._job.config))  # The writer replaces it from the devices.

    def _start_or_schedule(self) -> None:
        job, task = self._job, next_task(self._job)
        self._must_read_devices |= self._device_watcher.has_news(job)
        is_due = task is not None and task.due_at <= job.clock()
        if (self._must_read_devices or is_due) and self._may_start():
            if task and task.kind == "verify" and not self._must_read_devices:
                self._narrator.tell_start("verify", task.device)
                self._start(Assignment(job.config, verify=task.device))
            else:
                self._start(Assignment(job.config))
        elif task and not is_due:
            self._set_alarm(task)

    def _may_start(self) -> bool:
        is_busy = locks.is_locked(self._job.config.state_dir, locks.WRITER)
        return not is_busy and time.monotonic() >= self._rest_until

    def _start(self, assignment: Assignment) -> None:
        self._must_read_devices = False
        self._device_watcher.forget()
        self._worker = Worker(assignment, on_news=self._wake)

    def _wake(self) -> None:
        self._events.put("wake")

    def _set_alarm(self, task: Task) -> None:
        due = datetime.fromtimestamp(task.due_at, UTC)
        self._alarm.add_job(
            self._wake, "date", run_date=due, id="due", replace_existing=True, misfire_grace_time=None
        )

    def _hear_the_worker(self) -> None:
        if (worker := self._worker) is None:
            return
        result = worker.result  # Read first, so that a start is never heard after its end.
        if worker.has_begun:
            worker.has_begun = False
            self._narrator.tell_start("backup", worker.device)
            self._monitor.backup_began()
        if result is None:
            return
        self._take_result(result)
        if result.run and result.run.kind == "backup":
            self._monitor.backup_ended(result.run)
        elif result.error and worker.assignment.verify is None:
            self._monitor.backup_crashed(result.error)

    def _take_result(self, result: Result) -> None:
        self._worker = None
        self._narrator.tell_result(result)
        self._worker_failures = self._worker_failures + 1 if result.error else 0
        if result.error:
            self._rest_until = time.monotonic() + retry_delay_s(self._job, self._worker_failures)
        elif result.run is None:
            self._rest_until = time.monotonic() + self._tick_s / 2  # It could not do what we think is due.

    def _reload(self) -> None:
        old = self._job.config
        self._systemd.send(RELOADING="1")
        try:
            job = Job(load_config(old.path), self._job.clock)
            if job.config.state_dir != old.state_dir:
                raise BackupdError("state_dir cannot change while the daemon runs", hint="restart it")
            policy = job.planner.describe()
        except (BackupdError, PolicyError) as error:
            log.error("reload_refused", error=str(error), hint=error.hint, in_force="the old config")
        else:
            self._job.reopen_state()
            self._job, self._must_read_devices, self._rest_until = job, True, 0.0
            self._device_watcher = DeviceWatcher(self._tick_s)
            if job.config.monitoring != old.monitoring:
                self._monitor.close()
                self._monitor = self._open_monitor()
            log.info("config_reloaded", devices=len(job.config.devices), policy=policy)
        self._systemd.send(READY="1")

    def _shut_down(self) -> None:
        self._systemd.send(STOPPING="1")
        self._alarm.shutdown(wait=False)
        if self._worker:
            self._worker.stop()
            if (result := self._worker.result) and result.run:
                self._narrator.tell_result(result)
                if result.run.kind == "backup":
                    self._monitor.backup_ended(result.run)
        self._monitor.close(_TIME_FOR_LAST_MESSAGES_S)
        log.info("daemon_stopped")
