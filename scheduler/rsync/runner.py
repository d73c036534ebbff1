"""Builds rsync's command line as data, and runs it against one location."""

import heapq
import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import IO

from scheduler.config.model import Location
from scheduler.errors import BackupdError
from scheduler.rsync.complaints import failure, judge, with_roles
from scheduler.rsync.ssh import CONNECT_TIMEOUT_S, SharedConnection, make_ssh_args
from scheduler.system.process import Argv, Stream, run_streaming
from scheduler.system.watchdog import StallWatchdog

OLDEST_RSYNC = (3, 2, 4)  # The first that quotes remote paths by itself.
# Without it, rsync leaves a time as it is if the second is right.
EXACT_TIMES = "--modify-window=-1"
COMPARE_HASHES = "--checksum"

_CHOOSE_MD5 = "--checksum-choice=md5"
_BUSY = re.compile(rb"Another instance of rrsync|@ERROR: max connections")
_BUSY_WAITS_S = (0.2, 0.5, 1, *[2] * 14)  # They outlast another client's wait for the disks to spin up.
_SLOWEST_HASHING_BYTES_PER_S = 5_000_000
_LONGEST_TIMEOUT_S = 10**8  # rsync keeps five times half of it in an int.
_FILES_PER_BUFFER = 4096  # The far end's list of files and hashes is sent whenever a buffer is full.


def rsync_version(watchdog: StallWatchdog) -> str:
    lines: list[bytes] = []
    _run(["rsync", "--version"], watchdog, lines.append, subprocess.DEVNULL)
    match = re.search(rb"version v?(\d+)\.(\d+)\.(\d+)", lines[0] if lines else b"")
    if not match or tuple(map(int, match.groups())) < OLDEST_RSYNC:
        needed = ".".join(map(str, OLDEST_RSYNC))
        raise BackupdError(f"this machine's rsync is broken or older than {needed}", hint="upgrade rsync")
    return b".".join(match.groups()).decode()


def _run(
    argv: Argv, watchdog: StallWatchdog, on_line: Callable[[bytes], None], stdin: Stream
) -> tuple[int, bytes]:
    env = {name: value for name, value in os.environ.items() if not name.startswith("RSYNC_")}
    # An empty password keeps rsync from asking for one on the terminal.
    env |= {"LC_ALL": "C", "TZ": "UTC", "RSYNC_PASSWORD": ""}
    if _CHOOSE_MD5 in argv:
        # An old far end refuses the option, and uses md5 anyway. A new one agrees to it in this way too.
        argv = [word for word in argv if word != _CHOOSE_MD5]
        env["RSYNC_CHECKSUM_LIST"] = "md5"
    try:
        return run_streaming(argv, watchdog, on_line, stdin=stdin, env=env)
    except FileNotFoundError as error:
        if error.filename != "rsync":
            raise
        raise BackupdError("rsync is not installed", hint="on Debian: apt install rsync") from error


class Rsync:
    def __init__(
        self, location: Location, watchdog: StallWatchdog, bandwidth_limit: int | None = None
    ) -> None:
        self.location = location
        self.watchdog = watchdog
        self._bandwidth_limit = bandwidth_limit
        self._connection: SharedConnection | None = None
        self._calling_threads: set[int] = set()

    def url(self, relative: str = "") -> str:
        """A directory at or below the location."""
        top = str(self.location)
        return f"{top.rstrip('/')}/{relative}/" if relative else f"{top.rstrip('/')}/"

    def ssh_args(self) -> list[str]:
        if self._connection is None:
            try:
                self._connection = SharedConnection(self.location)
            except FileNotFoundError as error:
                raise BackupdError("ssh is not installed", "on Debian: apt install openssh-client") from error
            if (complaint := self._connection.wait(self.watchdog)) is not None:
                self.close()
                raise failure(f"reach {self.location}", os.fsdecode(complaint).splitlines(), "ssh failed")
        return [*make_ssh_args(self.location, self._connection.control_path), "-oControlMaster=no"]

    def attempt(
        self,
        arguments: Argv,
        on_line: Callable[[bytes], None] = lambda line: None,
        paths: Iterable[bytes] | None = None,
    ) -> tuple[int, bytes]:
        """Return the exit code and the error output. The last argument is the destination, if there is one.

        `paths` start with a slash.
        """
        with ExitStack() as stack:
            listed = None
            if paths is not None:
                listed = stack.enter_context(tempfile.TemporaryFile())
                listed.writelines(path + b"\0" for path in paths)
                arguments = ["--from0", "--files-from=-", *arguments]
            if COMPARE_HASHES in arguments and not self.location.is_local:
                exit_code, stderr = self._attempt_hashing(arguments, on_line, listed)
            else:
                exit_code, stderr = self._attempt_in_turn(arguments, on_line, listed)
        is_written_to = "--list-only" not in arguments and os.fsdecode(arguments[-1]).startswith(self.url())
        return exit_code, with_roles(stderr, "receiver" if is_written_to else "sender")

    def run(self, action: str, arguments: Argv) -> None:
        """Raise "cannot `action`" for all but complaints about single files."""
        judge(action, *self.attempt(arguments))

    def _attempt_hashing(
        self, arguments: Argv, on_line: Callable[[bytes], None], listed: IO[bytes] | None
    ) -> tuple[int, bytes]:
        """A far end says nothing while it hashes, so a dry run first finds out how long that may take."""
        largest = [0] * _FILES_PER_BUFFER

        def note_size(line: bytes) -> None:
            if (size := line.rpartition(b"|")[2]).isdigit():
                heapq.heappushpop(largest, int(size))

        unhashed = [word for word in arguments if word != COMPARE_HASHES]
        outcome = self._attempt_in_turn([*unhashed, "-nii", "--out-format=%i|%l"], note_size, listed)
        if outcome[0] not in (0, 23, 24):
            return outcome
        silence_s = sum(largest) / _SLOWEST_HASHING_BYTES_PER_S
        with self.watchdog.expecting_silence(silence_s):
            return self._attempt_in_turn(arguments, on_line, listed, silence_s)

    def _attempt_in_turn(
        self,
        arguments: Argv,
        on_line: Callable[[bytes], None],
        listed: IO[bytes] | None,
        silence_s: float = 0,
    ) -> tuple[int, bytes]:
        """Wait for a while if the far end is serving as many clients as it will."""
        argv = ["rsync", "--no-h", *self._reaching_options(silence_s), *arguments]
        waits_s = list(_BUSY_WAITS_S)
        while True:
            if listed:
                listed.seek(0)
            self._calling_threads.add(threading.get_ident())
            try:
                exit_code, stderr = _run(argv, self.watchdog, on_line, listed or subprocess.DEVNULL)
            finally:
                self._calling_threads.discard(threading.get_ident())
            if exit_code == 0 or not _BUSY.search(stderr) or not waits_s:
                return exit_code, stderr
            self.watchdog.beat()
            time.sleep(_BUSY_WAITS_S[0] if self._wait_for_own_calls() else waits_s.pop(0))

    def _wait_for_own_calls(self) -> bool:
        """They may be the clients that keep the far end busy. Return whether there were any."""
        were_any = bool(self._calling_threads)
        while self._calling_threads:
            self.watchdog.check()
            time.sleep(0.05)
        return were_any

    def _reaching_options(self, silence_s: float) -> Sequence[str]:
        location, options = self.location, []
        if self._bandwidth_limit:
            options.append(f"--bwlimit={max(1, round(self._bandwidth_limit / 1024))}")
        if not location.is_local:
            # Makes a busy far end send keep-alive messages, which tell it from a stuck one.
            timeout_s = min(self.watchdog.stall_timeout_s + silence_s, _LONGEST_TIMEOUT_S)
            options.append(f"--timeout={max(2, round(timeout_s))}")
        if location.transport == "ssh":
            words = ("'" + word.replace("'", "''") + "'" for word in self.ssh_args())
            options.append(f"--rsh={' '.join(words)}")
        if location.transport == "daemon":
            # Without TCP_NODELAY, each call waits about 40 ms for a delayed acknowledgement.
            options += ["--no-motd", f"--contimeout={CONNECT_TIMEOUT_S}", "--sockopts=TCP_NODELAY"]
            if location.password_file:
                options.append(f"--password-file={location.password_file}")
        return options

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
