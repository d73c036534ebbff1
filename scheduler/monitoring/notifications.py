"""Posts what is new to the outboxes, and runs the notify process until they are empty."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from functools import partial

from scheduler.agenda import retry_delay_s
from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.monitoring.background import BackgroundQueue, Warn
from scheduler.monitoring.health import Problem, find_problems
from scheduler.monitoring.outbox import News, Outbox
from scheduler.monitoring.outlook import outlook_of
from scheduler.monitoring.status import Status
from scheduler.system.process import Child

_NOTIFY_TIMEOUT_S = 120.0


class Notifications:
    def __init__(self, urls: Sequence[str], warn: Warn, check_urls: bool) -> None:
        """With `check_urls`, the notify process runs once with nothing to say, to find a mistake early."""
        self.queue = BackgroundQueue("notify", warn)
        self._urls = urls
        self._must_check = check_urls
        self._returned_at = 0.0

    def observe(self, job: Job, status: Status, crash: str) -> None:
        """`crash` is why a backup failed without leaving a record, if one has just done so."""
        if status.health == "unknown":
            return  # Without a state, nothing can be remembered or known to be over.
        outboxes = [Outbox(job.state, url) for url in self._urls]
        news = _news(job, status.problems, crash)
        if has_news := any(outbox.is_behind(news) for outbox in outboxes):
            _post(job, outboxes, crash)
        is_retry = not has_news and self._may_retry(job) and any(outbox.waiting() for outbox in outboxes)
        if has_news or is_retry or self._must_check:
            self._must_check = False
            self.queue.add(partial(self._run_notify_process, job.config.state_dir))

    def _may_retry(self, job: Job) -> bool:
        failures = self.queue.failures_in_a_row
        return self.queue.wait() and (
            not failures or time.monotonic() - self._returned_at >= retry_delay_s(job, failures)
        )

    def _run_notify_process(self, state_dir: str) -> None:
        argv = [sys.executable, "-P", "-m", "scheduler.monitoring.notify_process"]
        # The URLs go through a pipe, since anyone can read a command line.
        order = json.dumps([state_dir, self._urls]).encode()
        try:
            with Child(argv, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, env=os.environ) as child:
                complaints, _ = child.process.communicate(order, _NOTIFY_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise BackupdError("a service does not answer; its messages are kept") from None
        finally:
            self._returned_at = time.monotonic()
        if code := child.process.returncode:
            raise BackupdError(f"the process that sends messages died (exit code {code})")
        if complaints:
            raise BackupdError("; ".join(sorted(complaints.decode().splitlines())))


def _news(job: Job, problems: Sequence[Problem], crash: str) -> News:
    if crash:
        problems = [*problems, Problem("failure", "critical", f"the last backup failed: {crash}")]
    stamp = job.last_stamp()
    return News(job.config.path, job.clock(), problems, stamp.serial if stamp else 0)


def _post(job: Job, outboxes: list[Outbox], crash: str) -> None:
    job.state.query("BEGIN IMMEDIATE")
    try:
        # Judged afresh: the status may be older than what another process has just posted.
        news = _news(job, find_problems(job, outlook_of(job)), crash)
        for outbox in outboxes:
            outbox.post(news)
        job.state.query("COMMIT")
    except BaseException:
        job.reopen_state()  # Closing rolls back.
        raise
