"""Runs restic, and turns its complaints into errors."""

import json
import os
import re
import secrets
import selectors
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from scheduler.config.model import Device
from scheduler.errors import BackupdError, DiskFull, TransferError
from scheduler.stores.restic.environment import Environment
from scheduler.system.process import Child, Stream
from scheduler.system.watchdog import Cancelled, StallWatchdog
from scheduler.text import printable

Arguments = Sequence[str | bytes]

OLDEST_VERSION = (0, 14)
_PROGRESS_BYTES = 1 << 14  # A restic that hangs still reads and writes a few bytes for its timers.
_KEPT_ERROR_BYTES = 8 << 20
_TRIES_WHEN_IMPATIENT = 3
_UNLOCKING_S = 2.0
_SMALL_INDEX_BYTES = 16 << 20  # It holds about 300,000 chunks.
_RARER_GARBAGE_COLLECTION = {"GOGC": "400"}  # This about doubles restic's memory.
_RETRY = re.compile(rb"returned error, retrying after")
_FORBIDDEN = re.compile(
    rb"returned error, retrying after \S+ .*(\b40[13]\b|Forbidden|[Dd]enied|read-only|no space left)"
)
_NOISE = re.compile(
    r"^(\s|$)|^(github\.com|main|runtime)\b.*\.|^signal interrupt|^Is there a repo|unlock. command"
)
_HINTS = {
    "wrong password": "check the password_file",
    "already locked": "wait for the other restic to end. If none is running, run `restic unlock`",
    "Host key verification failed": "put the server's key into the device's known_hosts file",
}
# Given a terminal, restic would take it over to start ssh, and Ctrl-C would no longer reach us.
# The process id is noted so that a lock left by this very restic can be told from another's.
_LAUNCHER = """
import fcntl, os, sys, termios
try: fcntl.ioctl(os.open("/dev/tty", os.O_RDWR), termios.TIOCNOTTY)
except OSError: pass
try:
    with open(sys.argv[1], "w") as file: file.write(str(os.getpid()))
except OSError: pass
os.execv(sys.argv[2], sys.argv[2:])
"""


class Outcome(NamedTuple):
    exit_code: int
    output: bytes
    errors: bytes

    @property
    def is_locked_out(self) -> bool:
        return self.exit_code != 0 and b"already locked" in self.errors

    @property
    def is_forbidden(self) -> bool:
        """A server has refused it by its rules, as an append-only one does."""
        return re.search(rb"(?<!ID )\b403\b|Forbidden|Access ?Denied", self.errors) is not None


class Restic:
    def __init__(self, device: Device, home: str, watchdog: StallWatchdog) -> None:
        """`home` is a directory for what this machine remembers of the repository."""
        self.device = device
        self.home = home
        self.watchdog = watchdog
        self.cache_directory = os.path.join(home, "cache")
        self.process_directory = os.path.join(home, "processes")

    @cached_property
    def _environment(self) -> Environment:
        return Environment(self.device.location)

    @cached_property
    def _program(self) -> str:
        if not (program := shutil.which("restic")):
            raise BackupdError("restic is not installed", "install it, as with `apt install restic`")
        return os.path.abspath(program)

    @cached_property
    def version(self) -> tuple[int, ...]:
        found = re.search(rb"restic (\d+)\.(\d+)\.(\d+)", self.require("ask the version of", ["version"]))
        if not found:
            raise BackupdError(f"{printable(self._program)} does not say which version of restic it is")
        return tuple(map(int, found.groups()))

    def files_in_use(self) -> list[str]:
        """The program and the secrets. Raises BackupdError if one of them cannot be used."""
        return [self._program, *self._environment.files]

    def require_recent(self) -> None:
        if self.version < OLDEST_VERSION:
            found = ".".join(map(str, self.version))
            raise BackupdError(f"restic {found} is too old: it must be 0.14 or later", "upgrade restic")

    def require(self, action: str, arguments: Arguments) -> bytes:
        outcome = self.run(arguments)
        if outcome.exit_code:
            raise self.failure(action, outcome)
        return outcome.output

    def run(
        self,
        arguments: Arguments,
        *,
        stdin: Stream = subprocess.DEVNULL,
        on_output: Callable[[bytes], object] | None = None,
        directory: str = "/",
        is_patient: bool = True,
        called_off: threading.Event | None = None,
    ) -> Outcome:
        """restic retries for minutes. It is stopped if it was forbidden, or soon unless `is_patient`."""
        with suppress(OSError):  # A reader may lack the right to write, and can do without.
            for path in (os.path.dirname(self.home), self.home, self.process_directory):
                os.makedirs(path, mode=0o700, exist_ok=True)
        pid_path = os.path.join(self.process_directory, secrets.token_hex(8))
        argv = [sys.executable, "-SIc", _LAUNCHER, pid_path, self._program, *self._options(), *arguments]
        variables = self._tuning(arguments) | self._environment.variables
        variables |= {"RESTIC_CACHE_DIR": self.cache_directory, "PWD": directory}
        output = bytearray()
        with Child(argv, stdin=stdin, env=variables, cwd=directory) as child:
            try:
                errors, was_stopped = self._follow(
                    child.process, on_output or output.extend, is_patient, called_off
                )
            except BaseException:
                child.process.send_signal(signal.SIGINT)  # If it were killed, its lock would stay.
                with suppress(subprocess.TimeoutExpired):
                    child.process.wait(_UNLOCKING_S)
                raise
            # A restic that is interrupted may exit 0 with its work half done.
            exit_code = child.process.wait() or (128 + signal.SIGINT if was_stopped else 0)
        if exit_code == 0 or (exit_code > 0 and "--no-lock" in arguments):
            with suppress(OSError):
                os.unlink(pid_path)
        return Outcome(exit_code, bytes(output), errors)

    def failure(self, action: str, outcome: Outcome) -> TransferError:
        cause = self.cause_of(outcome)
        kind = (
            DiskFull if re.search("(?i)no space left|quota exceeded|storage ?full", cause) else TransferError
        )
        hint = next((hint for sign, hint in _HINTS.items() if sign in cause), "")
        return kind(f"cannot {action} {self.device.location}: {cause}", hint)

    def cause_of(self, outcome: Outcome) -> str:
        """Its first and last complaints, since the last alone often says only that it gave up."""
        text = self._environment.without_secrets(os.fsdecode(outcome.errors))
        lines = [_plain(line) for line in text.splitlines() if not _NOISE.search(line)]
        lines = [line for line in dict.fromkeys(lines) if line and line != self.device.location.restic]
        told = lines if len(lines) <= 3 else [*lines[:2], lines[-1]]
        return printable("; ".join(told)[:600]) or f"restic ended with code {outcome.exit_code}"

    def _tuning(self, arguments: Arguments) -> dict[str, str]:
        """Comparing with a parent, restic spends a tenth of its time on garbage. Its index fills the heap."""
        if not any(os.fsencode(word).startswith(b"--parent=") for word in arguments):
            return {}
        with suppress(OSError):
            sizes = [path.stat().st_size for path in Path(self.cache_directory).glob("*/index/*/*")]
            if 0 < sum(sizes) < _SMALL_INDEX_BYTES:
                return _RARER_GARBAGE_COLLECTION
        return {}

    def _options(self) -> list[str]:
        options = ["--quiet", *self._environment.options]
        if limit := self.device.bandwidth_limit:
            options += (f"--limit-{way}={max(1, limit // 1024)}" for way in ("upload", "download"))
        return options

    def _follow(
        self,
        process: subprocess.Popen[bytes],
        on_output: Callable[[bytes], object],
        is_patient: bool,
        called_off: threading.Event | None,
    ) -> tuple[bytes, bool]:
        """Return the error output, and whether we stopped it."""
        assert process.stdout is not None
        assert process.stderr is not None
        errors, moved, retries, is_stopped = bytearray(), 0, 0, False
        with selectors.DefaultSelector() as selector:
            selector.register(process.stdout, selectors.EVENT_READ)
            selector.register(process.stderr, selectors.EVENT_READ)
            while selector.get_map():
                had_ended = process.poll() is not None  # Only silence after its end shows that all was read.
                ready = selector.select(timeout=0.25)
                self.watchdog.check()
                if called_off and called_off.is_set():
                    raise Cancelled
                if not ready and had_ended:
                    break  # A helper of its own can keep the pipes open.
                if (total := _bytes_moved_by(process.pid)) > moved + _PROGRESS_BYTES:
                    moved = total
                    self.watchdog.beat()
                for key, _ in ready:
                    if not (chunk := os.read(key.fd, 1 << 20)):
                        selector.unregister(key.fileobj)
                    elif key.fileobj is process.stdout:
                        on_output(chunk)
                    else:
                        errors += chunk
                        del errors[_KEPT_ERROR_BYTES : -len(chunk)]
                        retries += len(_RETRY.findall(chunk))
                        has_tried_enough = not is_patient and retries >= _TRIES_WHEN_IMPATIENT
                        if not is_stopped and (has_tried_enough or _FORBIDDEN.search(chunk)):
                            is_stopped = True
                            process.send_signal(signal.SIGINT)  # On this signal it removes its lock.
        return bytes(errors), is_stopped


def _plain(line: str) -> str:
    """From 0.18 on, some complaints come as JSON."""
    with suppress(ValueError, KeyError, TypeError):
        fields = json.loads(line)
        line = fields["message"] if "message" in fields else f"{fields['item']}: {fields['error']['message']}"
    line = re.sub(r"^\w+\(.*\) (returned error, retrying after \S+|failed:) ", "", line.partition("\n")[0])
    return line.removeprefix("Fatal: ").strip()


def _bytes_moved_by(pid: int) -> int:
    with suppress(OSError, IndexError):
        figures = Path(f"/proc/{pid}/io").read_text().split()
        return int(figures[1]) + int(figures[3])
    return 0
