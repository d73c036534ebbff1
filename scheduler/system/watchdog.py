"""Progress as a sign of life, so that work stuck on a dead disk or host can be given up."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Generic, TypeVar

from scheduler.errors import BackupdError
from scheduler.text import format_duration

T = TypeVar("T")
Report = Callable[[str, float, float | None], None]

_REPORT_EVERY_S = 0.1
_UNWIND_S = 3.0


class Stalled(BackupdError):
    """Nothing moved for longer than the timeout."""


class Cancelled(BaseException):
    """Raised in work that was given up. No handler for ordinary errors may swallow it."""


class StallWatchdog:
    def __init__(self, stall_timeout_s: float, report: Report | None = None, label: str = "starting") -> None:
        self.stall_timeout_s = stall_timeout_s
        self.label = label
        self.cancelled = False
        self._report = report
        self._expected_silence_s = 0.0
        self._done = 0.0
        self._total: float | None = None
        self._last_beat = self._last_report = time.monotonic()

    def step(self, label: str, total: float | None = None) -> None:
        self.check()
        self.label = label
        self._done = 0.0
        self._total = total
        self._last_beat = time.monotonic()
        if self._report:
            self._report(label, 0, total)

    def beat(self, done: float = 0) -> None:
        self.check()
        self._done += done
        self._last_beat = now = time.monotonic()
        if self._report and self._done and now - self._last_report > _REPORT_EVERY_S:
            self._last_report = now
            self._report(self.label, self._done, self._total)

    def check(self) -> None:
        if self.cancelled:
            raise Cancelled

    @contextmanager
    def expecting_silence(self, duration_s: float) -> Iterator[None]:
        """For work that is known to give no sign of life for up to so long. The timeout comes on top."""
        self._expected_silence_s = duration_s
        try:
            yield
        finally:
            self._last_beat = time.monotonic()
            self._expected_silence_s = 0.0

    def quiet_s(self) -> float:
        """How long nothing has moved, beyond the silence that was expected."""
        expected_s = self._expected_silence_s
        return time.monotonic() - self._last_beat - expected_s

    def watch(self, work: Callable[[], T]) -> T:
        """Return what `work` returns, or raise Stalled if it stops beating. No work may follow a stall."""
        return Watched(self, work).result()


class Watched(Generic[T]):
    """Work on a thread of its own, which can be abandoned inside a system call that never returns."""

    def __init__(self, watchdog: StallWatchdog, work: Callable[[], T], timeout_s: float = math.inf) -> None:
        """`timeout_s` shortens the watchdog's patience, for work that should be quick."""
        self._watchdog = watchdog
        self._timeout_s = min(timeout_s, watchdog.stall_timeout_s)
        self._future: Future[T] = Future()
        watchdog.beat()
        threading.Thread(target=self._run, args=(work,), daemon=True).start()

    def _run(self, work: Callable[[], T]) -> None:
        try:
            self._future.set_result(work())
        except BaseException as error:
            self._future.set_exception(error)

    @property
    def finished(self) -> bool:
        return self._future.done()

    @property
    def is_stalled(self) -> bool:
        return self._watchdog.quiet_s() > self._timeout_s

    def result(self) -> T:
        watchdog = self._watchdog
        try:
            while not wait([self._future], timeout=0.25).done:
                if self.is_stalled:
                    raise Stalled(
                        f"no progress for {format_duration(self._timeout_s)} while {watchdog.label}",
                        hint="look for a stuck mount or host; if it is merely slow, raise stall_timeout",
                    )
        except BaseException:
            watchdog.cancelled = True
            wait([self._future], timeout=_UNWIND_S)
            raise
        return self._future.result()
