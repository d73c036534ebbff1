"""A throwaway machine: real systemd as process 1 of private namespaces, on a root that lives in memory."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.deploy.tools import REPOSITORY, output_of, require
from tests.support.waiting import wait_until

UNITS = "/usr/local/lib/systemd/system"
# Nobody's real name, because the checkout and its environment appear in the machine where they really lie.
USER = "backupd-tester"
HOME = f"/home/{USER}"
JOB = {"sources": [HOME], "devices": ["/disks/a", "/disks/b"]}
_UNSHARE = ["unshare", "--kill-child", "--pid", "--fork", "--mount", "--net", "--uts", "--ipc", "--cgroup"]


def _new_cgroup():
    mounts = output_of("findmnt", "--noheadings", "--list", "-t", "cgroup2", "-o", "TARGET", expect=None)
    if not mounts or not os.access(mounts.split()[0], os.W_OK):
        pytest.skip("needs a writable cgroup2 filesystem")
    return Path(tempfile.mkdtemp(prefix="backupd-test-", dir=mounts.split()[0]))


class Machine:
    def __init__(self, directory, visible=()):
        """`visible` are directories of the real machine that this one can read, besides the checkout."""
        require("systemctl")
        if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode != 0:
            pytest.skip("needs the right to make namespaces")
        if "overlay" not in Path("/proc/filesystems").read_text():
            pytest.skip("needs overlayfs")
        self._cgroup = _new_cgroup()
        self._pid = None
        self.variables = {}  # For every command that `run` starts.
        readable = sorted(map(str, {REPOSITORY, sys.prefix, sys.base_prefix, *visible}))  # Parents first.
        boot = ["sh", Path(__file__).with_name("boot.sh"), directory, sys.pycache_prefix or "", *readable]
        join_cgroup = ["sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', self._cgroup]
        self._process = subprocess.Popen(
            [*join_cgroup, *_UNSHARE, *boot], stdin=subprocess.DEVNULL, start_new_session=True
        )

    def wait_for_boot(self):
        def is_up():
            assert self._process.poll() is None, "the machine did not boot"
            self._pid = (
                Path(f"/proc/{self._process.pid}/task/{self._process.pid}/children").read_text().strip()
            )
            return self._pid and self.path("/units").exists() and self.path("/run/systemd/private").exists()

        wait_until(is_up, "systemd to boot")

    def path(self, inside):
        return Path(f"/proc/{self._pid}/root{inside}")

    def write(self, inside, content):
        self.path(inside).parent.mkdir(parents=True, exist_ok=True)
        self.path(inside).write_text(content if isinstance(content, str) else json.dumps(content))

    def run(self, *argv, expect=0, **variables):
        """Runs a command inside, with none of the real machine's variables."""
        env = {"PATH": "/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin", "HOME": "/root", "LC_ALL": "C.UTF-8"}
        enter = ["nsenter", "--target", self._pid, "--mount", "--pid", "--net", "--uts", "--ipc", "--cgroup"]
        return output_of(*enter, *argv, expect=expect, env=env | self.variables | variables)

    def existing(self, *paths):
        return [path for path in paths if os.path.lexists(self.path(path))]

    def show(self, unit, name):
        return self.run("systemctl", "show", "--value", "--property", name, unit).strip()

    def wait_for_log(self, text, count=1):
        wait_until(lambda: self.log().count(text) >= count, f"{count} × {text} in the log")

    def log(self):
        return self.path("/var/log/units").read_text() if self.path("/var/log/units").exists() else ""

    def close(self):
        if self._process.poll() is None:
            print(self.log())  # Shown if the test failed.
            os.kill(int(self._pid or self._process.pid), signal.SIGKILL)
        self._process.wait()
        wait_until(
            lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text(), "its processes to end"
        )
        for directory, _, _ in os.walk(self._cgroup, topdown=False):
            os.rmdir(directory)
