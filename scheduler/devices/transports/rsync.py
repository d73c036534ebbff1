"""Builds rsync's command line as data, and runs it against one location."""

import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack

from scheduler.config.model import Location
from scheduler.devices.transports.rsync_output import (
    ITEM_OPTIONS,
    Complaints,
    Item,
    failure,
    judge,
    parse_item,
)
from scheduler.devices.transports.ssh import CONNECT_TIMEOUT_S, SharedConnection, make_ssh_args
from scheduler.errors import BackupdError
from scheduler.formats.marker import Keeps
from scheduler.system.process import Argv, Stream, run_streaming
from scheduler.system.pulse import Pulse

OnItem = Callable[[Item], None]
OLDEST_RSYNC = (3, 2, 4)  # The first that quotes remote paths by itself.
# Without it, rsync leaves a time as it is if the second is right.
EXACT_TIMES = "--modify-window=-1"

_RRSYNC_BUSY = b"Another instance of rrsync"
_RRSYNC_WAITS_S = (0.2, 0.5, 1, 2, 4)


def preserving_options(keeps: Keeps, sparse: bool) -> list[str]:
    """`-aHAXS` without recursion, less what the device cannot hold."""
    wanted = {
        "-p": keeps.modes,
        "-o": keeps.owners,
        "-g": keeps.owners,
        "-l": keeps.symlinks,
        "-H": keeps.hard_links,
        "-A": keeps.acls,
        "-X": keeps.xattrs,
        "-S": sparse,
        "--specials": keeps.fifos,
        "--devices": keeps.fifos and keeps.device_nodes,
    }
    return ["-t", "--numeric-ids", *(option for option, on in wanted.items() if on), *reading_options(keeps)]


def reading_options(keeps: Keeps) -> list[str]:
    """What it takes to see a tree's entries as they were stored."""
    return [f"--checksum-choice={keeps.hash}", *(["-M--fake-super"] if keeps.fake_super else [])]


def literal_pattern(path: bytes, suffix: bytes = b"") -> bytes:
    """A filter pattern for exactly this path. Backslashes count only in a pattern with wildcards."""
    has_wildcards = re.search(rb"[*?\[]", path + suffix)
    return (re.sub(rb"[*?\[\\]", rb"\\\g<0>", path) if has_wildcards else path) + suffix


def rsync_version(pulse: Pulse) -> str:
    lines: list[bytes] = []
    _run(["rsync", "--version"], pulse, lines.append, subprocess.DEVNULL)
    match = re.search(rb"version v?(\d+)\.(\d+)\.(\d+)", lines[0] if lines else b"")
    if not match or tuple(map(int, match.groups())) < OLDEST_RSYNC:
        needed = ".".join(map(str, OLDEST_RSYNC))
        raise BackupdError(f"this machine's rsync is broken or older than {needed}", hint="upgrade rsync")
    return b".".join(match.groups()).decode()


def _run(argv: Argv, pulse: Pulse, on_line: Callable[[bytes], None], stdin: Stream) -> tuple[int, bytes]:
    env = {name: value for name, value in os.environ.items() if not name.startswith("RSYNC_")}
    # An empty password keeps rsync from asking for one on the terminal.
    env |= {"LC_ALL": "C", "RSYNC_PASSWORD": ""}
    try:
        return run_streaming(argv, pulse, on_line, stdin=stdin, env=env)
    except FileNotFoundError as error:
        if error.filename != "rsync":
            raise
        raise BackupdError("rsync is not installed", hint="on Debian: apt install rsync") from error


class Rsync:
    def __init__(self, location: Location, pulse: Pulse, bandwidth_limit: int | None = None) -> None:
        self.location = location
        self.pulse = pulse
        self._bandwidth_limit = bandwidth_limit
        self._connection: SharedConnection | None = None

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
            if (complaint := self._connection.wait(self.pulse)) is not None:
                self.close()
                raise failure(f"reach {self.location}", os.fsdecode(complaint).splitlines(), "ssh failed")
        return [*make_ssh_args(self.location, self._connection.control_path), "-oControlMaster=no"]

    def attempt(
        self,
        arguments: Argv,
        on_line: Callable[[bytes], None] = lambda line: None,
        paths: Iterable[bytes] | None = None,
    ) -> tuple[int, bytes]:
        """Return the exit code and the error output. `paths` start with a slash."""
        with ExitStack() as stack:
            argv = ["rsync", "--no-h", *self._reaching_options(), *arguments]
            listed = None
            if paths is not None:
                listed = stack.enter_context(tempfile.TemporaryFile())
                listed.writelines(path + b"\0" for path in paths)
                argv[1:1] = ["--from0", "--files-from=-"]
            for wait_s in _RRSYNC_WAITS_S:
                if listed:
                    listed.seek(0)
                exit_code, stderr = _run(argv, self.pulse, on_line, listed or subprocess.DEVNULL)
                if _RRSYNC_BUSY not in stderr:
                    break
                time.sleep(wait_s)
            return exit_code, stderr

    def run(
        self,
        action: str,
        arguments: Argv,
        on_item: OnItem | None = None,
        paths: Iterable[bytes] | None = None,
    ) -> Complaints:
        """Raise "cannot `action`" for all but complaints about single files."""
        return judge(action, *self.attempt_items(arguments, on_item, paths))

    def attempt_items(
        self, arguments: Argv, on_item: OnItem | None, paths: Iterable[bytes] | None = None
    ) -> tuple[int, bytes]:
        def on_line(line: bytes) -> None:
            if on_item and (item := parse_item(line)):
                on_item(item)

        return self.attempt([*(ITEM_OPTIONS if on_item else ()), *arguments], on_line, paths)

    def _reaching_options(self) -> Sequence[str]:
        location, options = self.location, []
        if self._bandwidth_limit:
            options.append(f"--bwlimit={max(1, round(self._bandwidth_limit / 1024))}")
        if location.transport != "local":
            # Makes a busy far end send keep-alive messages, which tell it from a stuck one.
            options.append(f"--timeout={max(2, round(self.pulse.stall_timeout_s))}")
        if location.transport == "ssh":
            words = ("'" + word.replace("'", "''") + "'" for word in self.ssh_args())
            options.append(f"--rsh={' '.join(words)}")
        if location.transport == "daemon":
            options += ["--no-motd", f"--contimeout={CONNECT_TIMEOUT_S}"]
            if location.password_file:
                options.append(f"--password-file={location.password_file}")
        return options

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
