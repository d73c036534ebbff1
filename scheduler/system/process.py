"""Child processes that never outlive us, even after `kill -9`."""

import os
import re
import selectors
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import IO, Self

from scheduler.system.watchdog import StallWatchdog

Argv = Sequence[str | bytes]
Stream = int | IO[bytes]

_guarded_fds: set[int] = set()

_CHUNKS_BEFORE_PAUSING = 50
_PAUSE_S = 0.005
_KEPT_LINES_OF_A_KIND = 200
_KEPT_LINES = 20_000
_QUOTED = re.compile(rb'".*"')
# The pipe closes when we die, however we die. Unlike a parent-death signal, this reaches
# grandchildren, and does not fire when the thread that started the child ends.
_GUARDIAN = ("/bin/sh", "-c", "trap '' TERM INT HUP; read _; kill -s KILL 0")


@contextmanager
def held_until_children_end(lock_fd: int) -> Iterator[None]:
    """If we are killed inside the block, the lock stays held until our children are dead too."""
    _guarded_fds.add(lock_fd)
    try:
        yield
    finally:
        _guarded_fds.discard(lock_fd)


def guarded_fds() -> tuple[int, ...]:
    return tuple(_guarded_fds)


class Child:
    """A process in a group of its own. Leaving the block early kills the whole group."""

    def __init__(
        self,
        argv: Argv,
        *,
        stdin: Stream = subprocess.DEVNULL,
        stdout: Stream = subprocess.PIPE,
        stderr: Stream = subprocess.PIPE,
        env: Mapping[str, str] | None = None,
        cwd: str = "/",
    ) -> None:
        self._guardian = subprocess.Popen(
            _GUARDIAN,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
            pass_fds=guarded_fds(),
            cwd="/",
        )
        try:
            self.process = subprocess.Popen(
                argv,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                env=env,
                cwd=cwd,
                process_group=self._guardian.pid,
            )
        except BaseException:
            self._guardian.communicate()
            raise

    def signal_group(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._guardian.pid, number)

    def close(self) -> None:
        """Kill the group, unless the process has ended: a hook may leave a restarted server behind."""
        if self._guardian.returncode is not None:
            return
        if self.process.poll() is None or self.process.returncode < 0:
            self.signal_group(signal.SIGKILL)
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(timeout=2)
        self._guardian.kill()
        self._guardian.communicate()
        for stream in (self.process.stdout, self.process.stderr):
            if stream:
                stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()


class _Complaints:
    """Error output in bounded memory. Of lines that differ only in a quoted name, the first few are kept."""

    def __init__(self) -> None:
        self._lines: list[bytes] = []
        self._rest = b""
        self._counts: Counter[bytes] = Counter()

    def add(self, chunk: bytes) -> None:
        *lines, self._rest = (self._rest + chunk).split(b"\n")
        for line in lines:
            if len(self._lines) >= _KEPT_LINES:
                self._lines[-1] = b"too many errors to tell"
                return
            self._counts[kind := _QUOTED.sub(b"", line)] += 1
            if self._counts[kind] <= _KEPT_LINES_OF_A_KIND:
                self._lines.append(line)

    def text(self) -> bytes:
        return b"\n".join((*self._lines, self._rest))


def run_streaming(
    argv: Argv,
    watchdog: StallWatchdog,
    on_line: Callable[[bytes], None],
    *,
    stdin: Stream = subprocess.DEVNULL,
    env: Mapping[str, str] | None = None,
    separator: bytes = b"\n",
) -> tuple[int, bytes]:
    """Hand on each line of output as it comes. Return the exit code and the error output."""
    errors, rest, bytes_read, chunks = _Complaints(), b"", 0, 0
    with Child(argv, stdin=stdin, env=env) as child, selectors.DefaultSelector() as selector:
        process = child.process
        assert process.stdout is not None
        assert process.stderr is not None
        selector.register(process.stdout, selectors.EVENT_READ)
        selector.register(process.stderr, selectors.EVENT_READ)
        while selector.get_map():
            had_ended = process.poll() is not None  # Only silence after its end shows that all was read.
            ready = selector.select(timeout=0.25)
            watchdog.check()
            if not ready and had_ended:
                break  # A shared ssh connection can keep the pipes open.
            if not ready and bytes_read != (bytes_read := _bytes_read_by(process.pid)):
                watchdog.beat()  # Silent, but busy with a large file.
            for key, _ in ready:
                chunk = os.read(key.fd, 1 << 16)
                if not chunk:
                    selector.unregister(key.fileobj)
                elif key.fileobj is process.stderr:
                    errors.add(chunk)
                else:
                    watchdog.beat()
                    *lines, rest = (rest + chunk).split(separator)
                    for line in lines:
                        on_line(line)
                    if (chunks := chunks + 1) > _CHUNKS_BEFORE_PAUSING and len(chunk) < 8192:
                        time.sleep(_PAUSE_S)  # Waking for each line would cost more than reading it.
        return process.wait(), errors.text()


def _bytes_read_by(pid: int) -> int:
    """By the process and its descendants. Writes would count rsync's own keep-alive messages."""
    total = 0
    with suppress(OSError):
        total += int(Path(f"/proc/{pid}/io").read_text().split()[1])
        total += sum(
            _bytes_read_by(int(child))
            for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        )
    return total
