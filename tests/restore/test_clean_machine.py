"""Every command that reads backups, on a machine that has only the devices."""

import json
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import pytest

from scheduler.config.load import load_config
from tests.support.manual import REPOSITORY
from tests.support.servers import NOBODY
from tests.support.world import DAY

SYSTEM_PYTHON = "/usr/bin/python3"


def lose_the_machine(world, **settings):
    """Returns the ids of three backups on two devices, oldest first."""
    world.clock.now = time.time() - 3.1 * DAY
    world.set_up(["local", "local"], max_backups=3, **settings)
    ids = [world.backup(device).backup for device in ("d1", "d2", "d1")]
    world.config_path.unlink()
    shutil.rmtree(world.state_dir)
    return ids


def read_only(world, mounts, top):
    places = [mounts.read_only(path, top / f"disk-{name}") for name, path in world.directories.items()]
    return [word for place in places for word in ("--from", place)]


def command_for_anyone(mounts, top):
    """The tests' own Python may lie in root's home, so the system's runs the same code."""
    is_alike = f"import sys; sys.exit(sys.version_info[:2] != {sys.version_info[:2]})"
    if not os.path.exists(SYSTEM_PYTHON) or subprocess.run([SYSTEM_PYTHON, "-c", is_alike]).returncode:
        pytest.skip(f"needs the same version of Python at {SYSTEM_PYTHON}")
    parts = {"project": REPOSITORY, "packages": sysconfig.get_path("purelib")}
    paths = [str(mounts.read_only(path, top / name)) for name, path in parts.items()]
    return [SYSTEM_PYTHON, "-m", "scheduler"], os.pathsep.join(paths)


@pytest.mark.long
@pytest.mark.parametrize("user", [0, NOBODY])
def test_every_reading_command_works_from_read_only_devices(world, open_top, mounts, user):
    backupd, code_path = command_for_anyone(mounts, open_top)
    (world.source / "diary").write_text("dear diary")
    ids = lose_the_machine(world)
    (home := open_top / "home").mkdir()
    subprocess.run(["chown", "-R", f"{user}:{user}", home, *world.directories.values()], check=True)
    disks = read_only(world, mounts, open_top)
    env = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "BACKUPD_"))}

    def run(command, *arguments):
        options = {"user": user, "group": user, "extra_groups": [], "cwd": home, "capture_output": True}
        done = subprocess.run(
            [*backupd, command, *disks, *arguments],
            env=env | {"HOME": str(home), "PYTHONPATH": code_path},
            **options,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done.stdout.decode()

    status = run("status", "--json")
    assert (status["health"], [backup["id"] for backup in status["backups"]]) == ("ok", ids)
    assert [device["max_backups"] for device in status["devices"]] == [3, 3]
    assert run("verify", "--json")["ok"]
    assert run("recover", "--json")["backups"] == ids
    assert [one["backup"] for one in run("history", "--json")["runs"]] == ids
    assert run("plan", "--json")["decisions"][0]["device"] in map(str, disks)
    assert run("bisect", "--test", f'test "$BACKUPD_BACKUP" != {ids[2]}', "--json")["marked"] == ids[2:]
    assert ">infected</span>" in run("report")
    assert [backup["infected"] for backup in run("list", "--json")["backups"]] == [False, False, True]
    assert run("restore", "--to", "back", "--json")["backup"] == ids[1]
    assert run("cat", world.source / "diary") == "dear diary"
    assert "diary" in run("find", "diary")


def test_recover_sets_the_job_up_from_read_only_devices_that_lie_elsewhere(world, mounts):
    ids = lose_the_machine(world, sources=["source"], schedule={"max_interval": "3d"})
    for directory in world.directories.values():
        with open(directory / "config.yaml", "a") as copy:
            copy.write("hooks: {before: intruder}\nmonitoring: {metrics_file: /etc/intruder}\n")
    disks, path = read_only(world, mounts, world.top), world.top / "new" / "backupd.yaml"
    world.run("recover", *disks, "--write-config", "-c", path)
    config = load_config(str(path))
    assert [(one.name, Path(one.location.path)) for one in config.devices] == [
        ("d1", disks[1]),
        ("d2", disks[3]),
    ]
    assert (config.sources[0].stored_as, config.policy.max_interval_s) == (str(world.source), 3 * DAY)
    assert "intruder" not in path.read_text()
    assert [backup["id"] for backup in world.json("status", "-c", path)["backups"]] == ids
    assert "exists already" in world.run("recover", *disks, "--write-config", "-c", path, expect=2).stderr


def test_status_does_without_the_marker_and_the_copy_of_the_config(world):
    ids = lose_the_machine(world)
    disk = world.directories["d1"]
    (disk / "config.yaml").write_text("{")
    (disk / "backupd.json").unlink()
    status = world.json("status", "--from", disk)
    assert [backup["id"] for backup in status["backups"]] == ids[::2]
    assert "lost its marker" in status["summary"]
    assert f"Backups of {socket.gethostname()}" in world.run("report", "--from", disk).stdout
    assert "cannot be used" in world.run("recover", "--from", disk, "--write-config", expect=1).stderr


def test_a_mistyped_place_or_a_missing_one_is_named(world):
    lose_the_machine(world)
    refusal = world.run("list", "--from", world.directories["d1"], "--from", world.top / "typo", expect=1)
    assert f"there is no backup at {world.top}/typo" in refusal.stderr
    assert "--from PLACE" in world.run("status", expect=2).stderr
