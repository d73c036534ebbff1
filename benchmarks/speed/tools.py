"""Each tool set up on a source, and the changes made between their runs."""

import os
import random
import subprocess
from pathlib import Path

import yaml

from benchmarks.speed.measure import Command
from tests.support.servers import Servers
from tests.support.world import BACKUPD


class Backupd:
    """With every default: guard, hashes, manifest and flush are all on."""

    def __init__(self, top: Path, source: Path, device: dict[str, object] | None = None) -> None:
        top.mkdir()
        self.device, self._config = top / "device", top / "backupd.yaml"
        devices = [{"name": "measured", **(device or {"path": str(self.device)})}, str(top / "other")]
        self._config.write_text(
            yaml.safe_dump({"sources": [str(source)], "devices": devices, "state_dir": "state"})
        )
        subprocess.run(self.command("init"), check=True, capture_output=True)
        self.backup = self.command("backup", "--device", "measured")

    def command(self, *arguments: str | Path) -> Command:
        return [BACKUPD, "-c", self._config, *arguments]


def mirror(source: Path, target: Path) -> Command:
    return ["rsync", "-aHAX", "--delete", f"{source}/", f"{target}/"]


def ssh_mirror(source: Path, servers: Servers, name: str) -> Command:
    place = servers.place("ssh", name)
    ssh = f"ssh -p {place['port']} -i {place['ssh_key']} -o 'UserKnownHostsFile=\"{place['known_hosts']}\"'"
    return ["rsync", "-aHAX", "--delete", "-e", ssh, f"{source}/", f"{place['path']}/"]


def rsnapshot(source: Path, top: Path) -> Command:
    settings = [
        ("config_version", "1.2"),
        ("snapshot_root", f"{top}/"),
        ("cmd_cp", "/bin/cp"),
        ("cmd_rm", "/bin/rm"),
        ("cmd_rsync", "/usr/bin/rsync"),
        ("rsync_short_args", "-aHAX"),
        ("retain", "alpha\t2"),
        ("backup", f"{source}/\tlocalhost/"),
    ]
    top.with_suffix(".conf").write_text("".join(f"{key}\t{value}\n" for key, value in settings))
    return ["rsnapshot", "-c", top.with_suffix(".conf"), "alpha"]


def restic(source: Path, top: Path) -> Command:
    command = ["env", "RESTIC_PASSWORD=benchmark", "restic", "-q", "-r", top, "--cache-dir", f"{top}-cache"]
    subprocess.run([*command, "init"], check=True, capture_output=True)
    return [*command, "backup", source]


def borg(source: Path, top: Path) -> Command:
    command = ["env", f"BORG_BASE_DIR={top}-base", "borg"]
    subprocess.run([*command, "init", "--encryption=none", top], check=True, capture_output=True)
    return [*command, "create", f"{top}::{{now:%H%M%S.%f}}", source]


class Editor:
    """Appends a line to another 1% of the files each time, spread over the whole tree."""

    def __init__(self, source: Path) -> None:
        self._chance = random.Random(0)
        paths = (os.path.join(parent, name) for parent, _, names in os.walk(source) for name in names)
        self._files = sorted(path for path in paths if not os.path.islink(path))

    def __call__(self) -> None:
        for path in self._chance.sample(self._files, len(self._files) // 100):
            with open(path, "ab") as file:
                file.write(b"\n# edited\n")


def edit_inside(path: Path) -> None:
    with open(path, "r+b") as file:
        file.seek(random.randrange(path.stat().st_size - 4096))
        file.write(os.urandom(4096))


def generate_tree(top: Path, entries: int) -> None:
    """Small files, ten to a directory."""
    for number in range(entries // 11):
        directory = (
            top / f"project-{number // 2500}" / f"package-{number // 50 % 50}" / f"module-{number % 50}"
        )
        directory.mkdir(parents=True)
        for index in range(10):
            (directory / f"source-file-{number % 97}-{index}.txt").write_text(
                f"File {index} of module {number}.\n"
            )
