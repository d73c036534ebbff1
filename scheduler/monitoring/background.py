"""Work that talks to the outside world, kept off the caller's thread."""

import threading
from collections import deque
from collections.abc import Callable

from scheduler.errors import BackupdError

Warn = Callable[[str], None]


class BackgroundQueue:
    """Runs errands in order. Only the newest few wait, and a failure is told once, until it changes."""

    def __init__(self, purpose: str, warn: Warn, most_waiting: int = 1) -> None:
        self.purpose = purpose
        self.failures_in_a_row = 0
        self._warn = warn
        self._waiting: deque[Callable[[], None]] = deque(maxlen=most_waiting)
        self._lock = threading.Lock()
        self._idle = threading.Event()
        self._idle.set()
        self._last_failure = ""

    def add(self, errand: Callable[[], None]) -> None:
        with self._lock:
            self._waiting.append(errand)
            if self._idle.is_set():
                self._idle.clear()
                threading.Thread(target=self._work, daemon=True).start()

    def wait(self, timeout_s: float = 0.0) -> bool:
        """Whether everything is done."""
        return self._idle.wait(timeout_s)

    def _work(self) -> None:
        while errand := self._take():
            failure = _failure_of(errand)
            self.failures_in_a_row = self.failures_in_a_row + 1 if failure else 0
            if failure and failure != self._last_failure:
                self._warn(f"cannot {self.purpose}: {failure}")
            self._last_failure = failure

    def _take(self) -> Callable[[], None] | None:
        with self._lock:
            if self._waiting:
                return self._waiting.popleft()
            self._idle.set()
            return None


def describe_failure(error: BaseException) -> str:
    """Only our own words and the system's: a library's message may quote a secret URL."""
    if isinstance(error, BackupdError):
        return str(error)
    return getattr(error, "strerror", None) or type(error).__name__


def _failure_of(errand: Callable[[], None]) -> str:
    try:
        errand()
    except Exception as error:
        return describe_failure(error)
    return ""
