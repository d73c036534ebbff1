"""Disks of which only one is attached at a time."""

import os
import re
import shutil
import time
from datetime import datetime

import pytest

from scheduler.monitoring.status import build_status
from tests.support.trees import describe, fill_plain
from tests.support.world import DAY

NAMES = ["red", "green", "blue"]


class Drawer:
    """The disks that are not attached. Their mount points are empty directories."""

    def __init__(self, world, shares_mount_point):
        self.world, self.attached = world, None
        self.places = {name: world.top / ("usb" if shares_mount_point else name) for name in NAMES}
        fill_plain(world.source)
        world.configure(
            devices=[{"name": name, "path": str(place)} for name, place in self.places.items()], max_backups=6
        )
        for name in NAMES:
            (world.top / f"{name}-disk").mkdir()

    def attach(self, name):
        if self.attached:
            self.places[self.attached].rename(self.world.top / f"{self.attached}-disk")
            self.places[self.attached].mkdir()
        (self.world.top / f"{name}-disk").rename(self.places[name])
        self.attached = name


def claim_all(world, shares_mount_point):
    drawer = Drawer(world, shares_mount_point)
    if shares_mount_point:
        for name in NAMES:
            drawer.attach(name)
            results = {claim["device"]: claim["result"] for claim in world.json("init")["devices"]}
            assert results == {other: "claimed" if other == name else "not attached" for other in NAMES}
    else:
        world.run("init")
        for name, place in drawer.places.items():
            place.rename(world.top / f"{name}-disk")
    return drawer


def back_up(world, night, by_command):
    """Return the device and the outcome. Starting the command costs more than the backup does."""
    if not by_command:
        run = world.attempt()
        return run.device, run.outcome
    world.shift_clock(night * DAY)
    run = world.json("backup")
    world.clock.now = datetime.fromisoformat(run["ended"]).timestamp()
    return run["device"], run["outcome"]


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("shares_mount_point", "nights"), [(False, 70), (True, 28)])
def test_weekly_swaps_give_a_backup_every_night_and_no_warning(world, shares_mount_point, nights):
    drawer = claim_all(world, shares_mount_point)
    for night in range(nights):
        if night % 7 == 0:
            drawer.attach(NAMES[night // 7 % 3])
        (world.source / "diary").write_text(f"night {night}")
        by_command = not shares_mount_point or night % 7 == 0
        assert back_up(world, night, by_command) == (drawer.attached, "ok")
        status = build_status(world.job())
        assert status.problems == []
        assert status.bring_next == NAMES[(night // 7 + 1) % 3]
    world.shift_clock((nights - 0.9) * DAY)
    told = world.run("status").stdout
    assert "Bring:   green next" in told
    assert "absent, seen 14d ago" in told
    assert world.restored("red") == describe(world.source)
    assert (
        "cannot read"
        in world.run("restore", "--device", "blue", "--to", world.new_directory(), expect=1).stderr
    )
    assert "failed" not in world.run("check").stdout


def test_disks_that_stay_away_for_more_than_their_turns_are_asked_for(world):
    drawer = claim_all(world, shares_mount_point=False)
    world.clock.now = datetime.now().timestamp()
    drawer.attach("red")
    world.backup(after_s=17 * DAY)
    problems = build_status(world.job()).problems
    assert [(problem.kind, problem.device) for problem in problems] == [
        ("attach", "green"),
        ("attach", "blue"),
    ]


def test_with_one_backup_on_each_disk_the_refusal_names_the_ways_out(world):
    world.set_up()
    for device, after_days in (("d1", 1), ("d2", 60), ("d3", 1)):
        world.backup(device, after_s=after_days * DAY)
    for name in ("d2", "d3"):
        os.rename(world.directories[name], world.top / f"{name}-away")
    hint = world.attempt().hint
    assert all(words in hint for words in ("d1 was spared", "`backupd backup --device d1`", "max_backups"))


@pytest.mark.parametrize("damaged", ["red", pytest.param("green", marks=pytest.mark.long)])
def test_recover_mends_the_attached_disk_and_blames_no_other(world, damaged):
    drawer = claim_all(world, shares_mount_point=True)
    drawer.attach(damaged)
    made = world.backup().backup
    (drawer.places[damaged] / "backupd.json").write_bytes(b"")
    assert "empty it" not in world.run("recover").stdout
    assert [backup["id"] for backup in world.json("list")["backups"]] == [made]
    assert {check["result"] for check in world.json("check")["findings"]} == {"ok"}


def test_a_disk_that_is_away_while_the_state_is_lost_is_unknown_and_missed_in_time(world):
    drawer = claim_all(world, shares_mount_point=False)
    for name in ("red", "green"):
        drawer.attach(name)
        world.backup()
    shutil.rmtree(world.state_dir)
    world.backup()
    assert re.search(r"red +\? of 6", world.run("status").stdout)
    assert "red has not been read yet" in world.run("list").stderr
    world.backup(after_s=30 * DAY)
    assert "attach red: it has not been seen for 30d" in build_status(world.job()).summary


@pytest.mark.long
def test_a_backup_by_hand_that_comes_too_soon_is_no_failure(world):
    world.clock.now = time.time() - 3 * DAY
    world.set_up(["local"], max_backups=2, hooks={"on_failure": f"touch {world.top}/paged"})
    world.backup()
    world.backup()
    world.run("backup", "--hold", "5d")
    assert "backupd backup --device d1" in world.run("backup", expect=1).stderr
    assert world.json("status")["health"] == "ok"
    assert not (world.top / "paged").exists()
    world.run("backup", "--device", "d1")
