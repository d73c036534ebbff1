"""Each run gets a process of its own: its memory is given back, and its hanging cannot hang the daemon."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from scheduler.config.model import Config
from scheduler.state.records import Run
from scheduler.system.process import Child

_TIME_TO_STOP_S = 80.0  # For the `after` hooks; a little under systemd's patience.


@dataclass(frozen=True)
class Assignment:
    config: Config  # The one in force, which the file may no longer hold.
    verify: str | None = None  # A device's name. None: look at the devices, and back up if that is due.


@dataclass(frozen=True)
class Begun:
    """Comes before the result, once a backup is really under way."""

    device: str | None


@dataclass(frozen=True)
class Result:
    run: Run | None = None
    error: str = ""  # It failed before a run could be written to the journal.
    hint: str = ""


class Worker:
    def __init__(self, assignment: Assignment, on_news: Callable[[], None]) -> None:
        self.assignment = assignment
        self.has_begun = False
        self.device: str | None = None
        self.result: Result | None = None
        with tempfile.TemporaryFile() as order:
            pickle.dump(assignment, order)
            order.seek(0)
            argv = [sys.executable, "-P", "-m", "scheduler.daemon.worker_process"]
            self._child = Child(argv, stdin=order, stderr=2, env=os.environ)
        self._reader = threading.Thread(target=self._read, args=(on_news,), daemon=True)
        self._reader.start()

    def _read(self, on_news: Callable[[], None]) -> None:
        process = self._child.process
        assert process.stdout is not None
        try:
            while isinstance(result := pickle.load(process.stdout), Begun):
                self.device, self.has_begun = result.device, True
                on_news()
        except (EOFError, pickle.UnpicklingError):
            result = Result(error=f"the worker process died (exit code {process.wait()})")
        with suppress(subprocess.TimeoutExpired):
            process.wait(timeout=5)
        self._child.close()
        self.result = result
        on_news()

    def stop(self) -> None:
        self._child.process.send_signal(signal.SIGTERM)
        self._reader.join(_TIME_TO_STOP_S)
        if self._reader.is_alive():
            self._child.signal_group(signal.SIGKILL)
