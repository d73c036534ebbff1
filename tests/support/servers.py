"""A real sshd and a real rsync daemon on loopback, serving one directory."""

import getpass
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from tests.support.waiting import wait_until

IS_ROOT = os.geteuid() == 0
NOBODY = 65534


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Servers:
    def __init__(self, home):
        self.home, self.root, self.user = home, home / "root", getpass.getuser()
        self.root.mkdir()
        self.ssh_log = home / "sshd.log"
        self._processes = []
        self._start_sshd()
        self._start_rsyncd()

    def place(self, kind, name):
        """The config entry by which `kind` reaches root/name."""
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

    def stop(self):
        for process in self._processes:
            process.terminate()
            process.wait()

    def _start_sshd(self):
        sshd, home = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin"), self.home
        if not sshd:
            pytest.skip("needs openssh-server")
        rrsync = f'restrict,command="{shutil.which("rrsync")}'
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
            f"StrictModes no\nUsePAM no\nPidFile none\nPasswordAuthentication no\nSetEnv HOME={home}\n"
            "KexAlgorithms curve25519-sha256\nMaxStartups 100\n"
        )
        if IS_ROOT:
            Path("/run/sshd").mkdir(exist_ok=True)
        self._serve([sshd, "-D", "-f", home / "sshd_config", "-E", self.ssh_log], port)

    def _start_rsyncd(self):
        home = self.home
        for name, content in (("secrets", "tester:sesame\n"), ("password", "sesame\n")):
            (home / name).write_text(content)
            (home / name).chmod(0o600)
        modules = {"daemon": "uid = 0\ngid = 0\nuse chroot = yes" if IS_ROOT else "use chroot = no"}
        unprivileged = f"uid = {NOBODY}\ngid = {NOBODY}\nuse chroot = no"
        modules |= {"daemon-nobody": unprivileged, "daemon-fake-super": f"{unprivileged}\nfake super = yes"}
        (home / "rsyncd.conf").write_text(
            f"path = {self.root}\nread only = no\nauth users = tester\nsecrets file = {home}/secrets\n"
            f"numeric ids = yes\nreverse lookup = no\nlog file = {home}/rsyncd.log\n"
            + "".join(f"[{name}]\n{settings}\n" for name, settings in modules.items())
        )
        self.rsync_port = port = free_port()
        options = ["--daemon", "--no-detach", "--address=127.0.0.1", f"--port={port}"]
        self._serve(["rsync", *options, f"--config={home}/rsyncd.conf"], port)

    def _serve(self, argv, port):
        self._processes.append(subprocess.Popen(argv, stdin=subprocess.DEVNULL))
        wait_until(lambda: is_listening(port), f"{argv[0]} to listen")
