"""ssh that never prompts and never trusts an unknown host, with one connection for a whole run."""

import os
import subprocess
import tempfile
import time
from contextlib import suppress

from scheduler.config.model import Location
from scheduler.system.process import Child
from scheduler.system.watchdog import StallWatchdog

CONNECT_TIMEOUT_S = 15


def make_ssh_args(location: Location, control_path: str | None = None) -> list[str]:
    """The command up to, but without, the destination."""
    options = {
        "BatchMode": "yes",
        "StrictHostKeyChecking": "yes",
        "NoHostAuthenticationForLocalhost": "no",
        "ConnectTimeout": str(CONNECT_TIMEOUT_S),
        "ServerAliveInterval": "30",
        "ForwardAgent": "no",
        "ClearAllForwardings": "yes",
        "RequestTTY": "no",
        "LogLevel": "ERROR",
        "ControlPersist": "no",
        "ControlPath": _quote_path(control_path) if control_path else "none",
    }
    if location.port:
        options["Port"] = str(location.port)
    if location.ssh_key:
        options |= {"IdentityFile": _quote_path(location.ssh_key), "IdentitiesOnly": "yes"}
    if location.known_hosts:
        options["UserKnownHostsFile"] = _quote_path(location.known_hosts)
    return ["ssh", "-x", *(f"-o{name}={value}" for name, value in options.items())]


def _quote_path(path: str) -> str:
    return '"' + path.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'


def destination_of(location: Location) -> str:
    return f"{location.user}@{location.host}" if location.user else location.host


class SharedConnection:
    """A control master. Should the far end refuse to share it, each command connects by itself."""

    def __init__(self, location: Location) -> None:
        # Not under $TMPDIR: a socket's path is limited to about 100 bytes.
        self._directory = tempfile.TemporaryDirectory(prefix="backupd-ssh-", dir="/tmp")
        self.control_path = os.path.join(self._directory.name, "socket")
        argv = [*make_ssh_args(location, self.control_path), "-M", "-N", "--", destination_of(location)]
        self._master = Child(argv, stdout=subprocess.DEVNULL)
        self._socket_fd: int | None = None

    def wait(self, watchdog: StallWatchdog) -> bytes | None:
        """Return ssh's complaint if it cannot connect."""
        process = self._master.process
        while not os.path.exists(self.control_path):
            if process.poll() is not None:
                return process.communicate()[1]
            watchdog.check()
            time.sleep(0.005)
        self._remove_socket_name()
        return None

    def _remove_socket_name(self) -> None:
        """ssh then reaches the socket through our descriptor, so nothing is left if we are killed."""
        with suppress(OSError):
            self._socket_fd = os.open(self.control_path, os.O_PATH)
            path = f"/proc/{os.getpid()}/fd/{self._socket_fd}"
            # /proc may be missing, or be closed to our children. It then has another owner.
            if os.lstat(path).st_uid == os.geteuid() and os.path.samefile(path, self.control_path):
                self.control_path = path
                self._directory.cleanup()

    def close(self) -> None:
        self._master.close()
        if self._socket_fd is not None:
            os.close(self._socket_fd)
            self._socket_fd = None
        self._directory.cleanup()
