"""Each tool set up on a source."""

import os
import shlex
import subprocess
from pathlib import Path
from typing import NamedTuple

import yaml

from benchmarks.speed.measure import Command
from tests import support
from tests.support.servers import Servers
from tests.support.world import BACKUPD, DAY

RIVALS = ("rsnapshot", "restic", "borg")

_MIRRORING = ("rsync", "-aHAX", "--delete")
_SHIFTED_CLOCK = os.path.join(next(iter(support.__path__)), "clock")


class Backupd:
    """A nightly job with one device. The guard, the hashes, the manifest and the flush are all on."""

    def __init__(
        self, top: Path, source: Path, place: dict[str, object] | None = None, max_backups: int = 30
    ) -> None:
        top.mkdir()
        self.device, self.state, self._config = top / "device", top / "state", top / "backupd.yaml"
        self._days = 0
        settings = {
            "sources": [str(source)],
            "devices": [{"name": "measured", **(place or {"path": str(self.device)})}],
            "state_dir": str(self.state),
            "max_backups": max_backups,
            "schedule": {"min_interval": "24h"},
        }
        self._config.write_text(yaml.safe_dump(settings))
        subprocess.run(self.command("init"), check=True, capture_output=True)

    def command(self, *arguments: str | Path) -> Command:
        paths = os.pathsep.join(filter(None, [_SHIFTED_CLOCK, os.environ.get("PYTHONPATH")]))
        clock = [f"PYTHONPATH={paths}", f"BACKUPD_TEST_CLOCK_SHIFT_S={self._days * DAY}"]
        return ["env", *clock, BACKUPD, "-c", self._config, *arguments]

    def next_backup(self) -> Command:
        """It runs a day after the last one, so the policy drops what it would drop in real use."""
        self._days += 1
        return self.command("backup")


class Destination:
    """A directory, as one kind of transport reaches it."""

    def __init__(self, servers: Servers, kind: str, name: str) -> None:
        self.directory = servers.root / name
        self.place = {"path": str(self.directory)} if kind == "local" else servers.place(kind, name)
        self._path_there = self.directory if kind in ("local", "ssh") else f"/{name}"

    def copy_of(self, source: Path, basis: "Destination | None" = None) -> Command:
        place, options = self.place, [f"--link-dest={basis._path_there}"] if basis else []
        if "password_file" in place:
            options.append(f"--password-file={place['password_file']}")
        if "port" in place:
            known_hosts = f"'UserKnownHostsFile=\"{place['known_hosts']}\"'"
            options.append(f"--rsh=ssh -p {place['port']} -i {place['ssh_key']} -o {known_hosts}")
        return [*_MIRRORING, *options, f"{source}/", f"{place['path']}/"]


def mirror(source: Path, target: Path) -> Command:
    return [*_MIRRORING, f"{source}/", f"{target}/"]


class Rival(NamedTuple):
    backup: Command
    pruning: list[Command]

    @property
    def backup_and_prune(self) -> Command:
        return ["sh", "-c", " && ".join(shlex.join(map(str, step)) for step in (self.backup, *self.pruning))]


def rival(name: str, source: Path, top: Path, kept: int) -> Rival:
    """Its pruning leaves the newest `kept` backups."""
    return {"rsnapshot": _rsnapshot, "restic": _restic, "borg": _borg}[name](source, top, kept)


def _rsnapshot(source: Path, top: Path, kept: int) -> Rival:
    settings = [
        ("config_version", "1.2"),
        ("snapshot_root", f"{top}/"),
        ("cmd_cp", "/bin/cp"),
        ("cmd_rm", "/bin/rm"),
        ("cmd_rsync", "/usr/bin/rsync"),
        ("rsync_short_args", "-aHAX"),
        ("retain", f"alpha\t{kept}"),
        ("backup", f"{source}/\tlocalhost/"),
    ]
    top.with_suffix(".conf").write_text("".join(f"{key}\t{value}\n" for key, value in settings))
    return Rival(["rsnapshot", "-c", top.with_suffix(".conf"), "alpha"], [])


def _restic(source: Path, top: Path, kept: int) -> Rival:
    command = ["env", "RESTIC_PASSWORD=benchmark", "restic", "-q", "-r", top, "--cache-dir", f"{top}-cache"]
    subprocess.run([*command, "init"], check=True, capture_output=True)
    return Rival([*command, "backup", source], [[*command, "forget", f"--keep-last={kept}", "--prune"]])


def _borg(source: Path, top: Path, kept: int) -> Rival:
    command = ["env", f"BORG_BASE_DIR={top}-base", "borg"]
    subprocess.run([*command, "init", "--encryption=none", top], check=True, capture_output=True)
    return Rival(
        [*command, "create", f"{top}::{{now:%H%M%S.%f}}", source],
        [[*command, "prune", f"--keep-last={kept}", top], [*command, "compact", top]],
    )
