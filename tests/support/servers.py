"""A real sshd and a real rsync daemon on loopback, serving one directory."""

import getpass
import os
import re
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.repositories import serving_argv
from tests.support.waiting import wait_until

IS_ROOT = os.geteuid() == 0
NOBODY = 65534


def other_builds():
    """The folders in $BACKUPD_TEST_RSYNCS. Each holds an `rsync`, and may hold its `rrsync`."""
    folder = os.environ.get("BACKUPD_TEST_RSYNCS")
    return sorted(path.parent for path in Path(folder).resolve().glob("*/rsync")) if folder else []


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Servers:
    def __init__(self, home, build=None):
        self.home, self.root, self.user = home, home / "root", getpass.getuser()
        self.root.mkdir()
        self.ssh_log = home / "sshd.log"
        self.programs = home / "bin"  # The far end's rsync and rrsync, which a test may replace.
        self.programs.mkdir()
        self.rsync_port = None
        self._processes = {}
        self._ports = {}
        self._start_sshd()
        self.install(build)

    def install(self, build=None, module_settings=""):
        """Change the far end to the programs in this folder, or to this machine's own."""
        build, rsync = build or Path(shutil.which("rsync")).parent, self.programs / "rsync"
        for program in self.programs.iterdir():
            program.unlink()
        shutil.copy(build / "rsync", rsync)
        if (build / "rrsync").exists():
            script = (build / "rrsync").read_text()
            script = re.sub(r"(RSYNC =>? )'.*'", lambda match: f"{match[1]}'{rsync}'", script, count=1)
            self._write_program("rrsync", script.replace("/usr/bin/env python3", "/usr/bin/python3 -S", 1))
        self._start_rsyncd(module_settings)

    def wrap_rsync(self, script):
        """Over ssh, this shell script now runs in place of rsync, and finds the real one in $rsync."""
        real = self.programs / "real-rsync"
        if not real.exists():
            (self.programs / "rsync").rename(real)
        self._write_program("rsync", f"#!/bin/sh\nrsync={real}\n{script}\n")

    def _write_program(self, name, script):
        (self.programs / name).write_text(script)
        (self.programs / name).chmod(0o755)

    def place(self, kind, name):
        """The config entry by which `kind` reaches root/name."""
        if kind.startswith("rrsync") and not (self.programs / "rrsync").exists():
            pytest.skip("this build has no rrsync")
        if kind.startswith("daemon"):
            url = f"rsync://tester@127.0.0.1:{self.rsync_port}/{kind}/{name}"
            return {"path": url, "password_file": str(self.home / "password")}
        path = self.root / name if kind == "ssh" else name
        return {
            "path": f"{self.user}@127.0.0.1:{path}",
            "port": self.ssh_port,
            "ssh_key": str(self.home / kind),
            "known_hosts": str(self.home / "known hosts"),
        }

    def port_of(self, kind):
        """The S3 server and the REST server start when they are first needed."""
        if kind not in self._ports:
            self._serve(kind, serving_argv(kind, self.root, port := free_port()), port)
            self._ports[kind] = port
        return self._ports[kind]

    def sessions(self):
        """The process ids of the connections that the servers are serving."""
        pids = (process.pid for process in self._processes.values())
        return {
            child for pid in pids for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        }

    def stop(self):
        for name in list(self._processes):
            self._stop(name)

    def _stop(self, name):
        if process := self._processes.pop(name, None):
            process.terminate()
            process.wait()

    def _start_sshd(self):
        sshd, home = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin"), self.home
        if not sshd:
            pytest.skip("needs openssh-server")
        rrsync = f'restrict,command="{self.programs}/rrsync'
        prefixes = {
            "ssh": "",
            "rrsync": f'{rrsync} {self.root}" ',
            "rrsync-ro": f'{rrsync} -ro {self.root}" ',
            "rrsync-no-del": f'{rrsync} -no-del {self.root}" ',
        }
        for name in ("host", *prefixes):
            subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", home / name], check=True)
        keys = [prefix + (home / f"{name}.pub").read_text() for name, prefix in prefixes.items()]
        (home / "authorized_keys").write_text("".join(keys))
        self.ssh_port = port = free_port()
        (home / "known hosts").write_text(f"[127.0.0.1]:{port} {(home / 'host.pub').read_text()}")
        # HOME keeps the user's own shell start-up files out of every session.
        (home / "sshd_config").write_text(
            f"ListenAddress 127.0.0.1:{port}\nHostKey {home}/host\n"
            f"AuthorizedKeysFile {home}/authorized_keys\n"
            f"StrictModes no\nUsePAM no\nPidFile none\nPasswordAuthentication no\n"
            f"SetEnv HOME={home} PATH={self.programs}:/usr/bin:/bin\n"
            "KexAlgorithms curve25519-sha256\nMaxStartups 100\nSubsystem sftp internal-sftp\n"
        )
        if IS_ROOT:
            Path("/run/sshd").mkdir(exist_ok=True)
        self._serve("sshd", [sshd, "-D", "-f", home / "sshd_config", "-E", self.ssh_log], port)

    def _start_rsyncd(self, module_settings):
        self._stop("rsyncd")
        home = self.home
        for name, content in (("secrets", "tester:sesame\n"), ("password", "sesame\n")):
            (home / name).write_text(content)
            (home / name).chmod(0o600)
        modules = {"daemon": "uid = 0\ngid = 0\nuse chroot = yes" if IS_ROOT else "use chroot = no"}
        unprivileged = f"uid = {NOBODY}\ngid = {NOBODY}\nuse chroot = no"
        modules |= {"daemon-nobody": unprivileged, "daemon-fake-super": f"{unprivileged}\nfake super = yes"}
        (home / "rsyncd.conf").write_text(
            f"path = {self.root}\nread only = no\nauth users = tester\nsecrets file = {home}/secrets\n"
            f"numeric ids = yes\nreverse lookup = no\nlog file = {home}/rsyncd.log\n{module_settings}\n"
            + "".join(f"[{name}]\n{settings}\n" for name, settings in modules.items())
        )
        self.rsync_port = port = self.rsync_port or free_port()
        options = ["--daemon", "--no-detach", "--address=127.0.0.1", f"--port={port}"]
        self._serve("rsyncd", [self.programs / "rsync", *options, f"--config={home}/rsyncd.conf"], port)

    def _serve(self, name, argv, port):
        self._processes[name] = subprocess.Popen(argv, stdin=subprocess.DEVNULL)
        wait_until(lambda: is_listening(port), f"{name} to listen")


@contextmanager
def running_servers(build=None):
    # They are not under pytest's own directory, which an unprivileged rsync daemon could not enter.
    home = Path(tempfile.mkdtemp(prefix="backupd-servers-"))
    home.chmod(0o755)
    servers = Servers(home, build)
    servers.root.chmod(0o1777)
    try:
        yield servers
    finally:
        servers.stop()
        subprocess.run(["sh", "-c", 'chmod -R u+rwX "$0"; rm -rf "$0"', home], check=True)
