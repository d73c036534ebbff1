"""A source, devices and a config, driven through the installed command or, on a virtual clock, in process."""

import json
import os
import re
import signal
import subprocess
import sys
import uuid
from contextlib import suppress
from itertools import count
from pathlib import Path

import yaml

from scheduler.backup.run import Request, run_backup
from scheduler.config.load import load_config
from scheduler.devices.claim import claim_devices
from scheduler.job import Job
from scheduler.restore.catalog import find_candidates
from scheduler.restore.restore import Order, restore
from scheduler.system.files import remove_entry
from tests.support.repositories import newest_marker, repository_entry, restore_with_restic
from tests.support.trees import describe, fill_plain
from tests.support.waiting import processes_naming, wait_until

BACKUPD = str(Path(sys.executable).with_name("backupd"))
TRANSPORTS = ["local", "ssh", "rrsync", "daemon"]
DAY = 86400.0


class Clock:
    """Stands still, unless it is moved."""

    def __init__(self, now=1_750_000_000.0):
        self.now = now

    def __call__(self):
        return self.now


class Printed(str):
    """A phrase is in it wherever a paragraph was wrapped, which depends on the lengths of paths and ages."""

    def __contains__(self, phrase):
        return super().__contains__(phrase) or phrase in re.sub(r"\n +", " ", self)


class World:
    command = BACKUPD

    def __init__(self, top, get_servers):
        self.top, self.source, self.state_dir = top, top / "source", top / "state"
        self.config_path = top / "backupd.yaml"
        self.source.mkdir()
        self.clock = Clock()
        self.directories = {}  # Each device's directory, by name.
        self.repositories = set()  # The names of the devices that restic keeps.
        self.settings = {"sources": [str(self.source)], "devices": [], "state_dir": str(self.state_dir)}
        self.env = {**os.environ, "BACKUPD_CONFIG": str(self.config_path)}
        self.env["XDG_STATE_HOME"] = str(top / "user-state")
        self._get_servers, self._numbers, self._daemons = get_servers, count(), []

    @property
    def servers(self):
        return self._get_servers()

    def add_device(self, kind="local", directory=None, is_created=True, **options):
        name = f"d{len(self.directories) + 1}"
        if kind.startswith("restic"):
            home = self.top / name if kind == "restic-local" else self.servers.root / uuid.uuid4().hex
            self.directories[name] = Path(directory or home)
            self.repositories.add(name)
            place = repository_entry(self, kind, self.directories[name], is_created)
        elif kind == "local":
            self.directories[name] = Path(directory or self.top / name)
            place = {"path": str(self.directories[name])}
        else:
            unique = uuid.uuid4().hex
            self.directories[name] = self.servers.root / unique
            place = self.servers.place(kind, unique)
        self.settings["devices"].append({"name": name, **place, **options})
        return name

    def move_source_behind(self, kind):
        """The source is then pulled by this kind of far end."""
        self.source = self.servers.root / uuid.uuid4().hex
        self.source.mkdir()
        place = self.servers.place(kind, self.source.name)
        self.settings["sources"] = [{**place, "store_as": str(self.source)}]

    def configure(self, **settings):
        self.settings |= settings
        self.config_path.write_text(yaml.safe_dump(self.settings))

    def set_up(self, kinds=("local", "local", "local"), fill=fill_plain, **settings):
        """Fill the source, add a device of each kind (d1, d2, …), write the config and claim them."""
        if fill:
            fill(self.source)
        for kind in kinds:
            self.add_device(kind)
        self.configure(**settings)
        job = self.job()
        with job.writing():
            claims = claim_devices(job)
        assert {claim.result for claim in claims} <= {"claimed", "already claimed"}, claims
        return self

    # In process, on the virtual clock.

    def job(self):
        return Job(load_config(str(self.config_path)), self.clock)

    def attempt(self, device=None, after_s=DAY, report=None, **request):
        """Move the clock on, and try a backup."""
        self.clock.now += after_s
        job = self.job()
        with job.writing():
            return run_backup(job, Request(device, **request), report)

    def backup(self, device=None, **options):
        run = self.attempt(device, **options)
        assert run.succeeded, run.error
        assert not any("rebuilt" in warning for warning in run.warnings)
        return run

    def fill_devices(self):
        """A different backup on each device. Returns what each must restore to."""
        expected = {}
        for name in self.directories:
            (self.source / "version").write_text(name)
            self.backup(name)
            expected[name] = describe(self.source)
        return expected

    def restored(self, device, skip=(), backup_id=None):
        job, target = self.job(), self.new_directory()
        result = restore(job, job.device(device), Order(str(target), backup_id=backup_id))
        assert result.damage.listed == []
        found = describe(self.source_in(target), skip)
        remove_entry(bytes(target))
        return found

    def backups_found(self):
        """Every device and backup that a reader finds, newest first, whatever the state says."""
        job = self.job()
        return [(found.device, found.backup) for found in find_candidates(job, job.config.devices)[0]]

    def backup_times(self):
        """From the markers themselves."""
        backups = {name: self.marker(name)["backup"] for name in self.directories}
        return {name: backup and backup["stamp"]["started"] for name, backup in backups.items()}

    def assert_intact(self, expected, times):
        assert {name: self.restored(name) for name in expected} == expected
        assert {name: self.backup_times()[name] for name in expected} == {
            name: times[name] for name in expected
        }

    def marker(self, device):
        if device in self.repositories:
            return newest_marker(self.directories[device])
        return json.loads((self.directories[device] / "backupd.json").read_text())

    def listed(self, device):
        """The backups in the marker itself, by id, oldest first."""
        marker = self.marker(device)
        return {backup["id"]: backup for backup in (*marker["earlier"], marker["backup"]) if backup}

    def stored(self, device, spare=False, backup_id=None):
        """The source's directory in a tree, by default the newest backup's, found as RESTORE.txt says."""
        part = (
            self.listed(device)[backup_id]
            if backup_id
            else self.marker(device)["spare" if spare else "backup"]
        )
        if device in self.repositories:
            return self.source_in(
                restore_with_restic(self.directories[device], part["tree"], self.new_directory())
            )
        return self.source_in(self.directories[device] / part["tree"] / "files")

    def rsyncs_on(self, device):
        directory = self.directories[device]
        return processes_naming(directory if directory.is_relative_to(self.top) else directory.name)

    def source_in(self, target):
        return Path(target, *self.source.parts[1:])

    def new_directory(self):
        return self.top / f"restored-{next(self._numbers)}"

    # Through the installed command, on the real clock.

    def run(self, *arguments, expect=0, **options):
        argv = [BACKUPD, *map(str, arguments)]
        done = subprocess.run(
            argv, env=self.env, capture_output=True, text=True, stdin=subprocess.DEVNULL, **options
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == expect, done.stdout + done.stderr
        done.stdout, done.stderr = Printed(done.stdout), Printed(done.stderr)
        return done

    def run_in_terminal(self, *arguments):
        """The lines that it prints on a terminal of 80 columns."""
        screen, terminal = os.openpty()
        env, output = {**self.env, "COLUMNS": "80", "NO_COLOR": "1"}, b""
        with subprocess.Popen([BACKUPD, *map(str, arguments)], env=env, stdout=terminal) as process:
            os.close(terminal)
            with suppress(OSError):  # This is how a terminal tells of the end.
                while chunk := os.read(screen, 1 << 16):
                    output += chunk
        os.close(screen)
        assert process.returncode == 0
        return output.decode().splitlines()

    def json(self, *arguments, expect=0):
        return json.loads(self.run(*arguments, "--json", expect=expect).stdout)

    def shift_clock(self, seconds):
        paths = [str(Path(__file__).with_name("clock")), *filter(None, [os.environ.get("PYTHONPATH")])]
        self.env |= {"PYTHONPATH": os.pathsep.join(paths), "BACKUPD_TEST_CLOCK_SHIFT_S": str(seconds)}

    def start_daemon(self, *options):
        self._daemons.append(Daemon(self, self.top / f"daemon-{next(self._numbers)}.log", options))
        return self._daemons[-1]

    def put_on_path(self, name, script):
        """A shell script that stands in for a program, for the installed command."""
        path = self.top / "bin" / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        self.env["PATH"] = f"{path.parent}:{os.environ['PATH']}"
        return path

    def close(self):
        for daemon in self._daemons:
            daemon.process.kill()
            daemon.process.wait()


class Daemon:
    def __init__(self, world, log_path, options=()):
        self.log_path = log_path
        with open(log_path, "wb") as log:
            argv = [BACKUPD, "run", "--json", *options]
            self.process = subprocess.Popen(argv, env=world.env, stdout=log, stderr=log)

    def events(self, name):
        lines = self.log_path.read_text().split("\n")[:-1]
        assert all(line.startswith("{") for line in lines), "\n".join(lines)
        return [event for event in map(json.loads, lines) if event["event"] == name]

    def wait_for(self, name, count=1):
        def has_happened():
            is_alive = self.process.poll() is None
            found = self.events(name)
            assert is_alive or len(found) >= count, self.log_path.read_text()
            return found if len(found) >= count else None

        return wait_until(has_happened, f"{count} × {name} in {self.log_path}")

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0
