"""Backups that are marked as infected: shown so, never chosen by default, and dropped first."""

import shutil
import time

import pytest

from scheduler.devices.holds import set_hold
from scheduler.devices.marks import deliver_marks, set_marks
from scheduler.errors import BackupdError
from scheduler.formats.marker import Hold
from scheduler.monitoring.infected_plan import plan_with_marks
from scheduler.monitoring.report.page import gather_report, render_report
from scheduler.monitoring.status import build_status
from scheduler.restore.choice import choose_backup, choose_to_list
from tests.support.world import DAY


@pytest.fixture
def ids(world, monkeypatch):
    """Four backups on one device, oldest first. The last two hold an implant."""
    monkeypatch.setenv("XDG_STATE_HOME", world.env["XDG_STATE_HOME"])
    world.clock.now = time.time() - 4.1 * DAY
    world.set_up(["local"], max_backups=4, policy="round-robin")
    made = []
    for day in range(4):
        (world.source / "diary").write_text(f"day {day}")
        if day == 2:
            (world.source / "implant").touch()
        made.append(world.backup().backup)
    return made


def mark(world, ids, reason="by hand"):
    job = world.job()
    set_marks(job, [job.inventory().find(one).backup for one in ids], reason)
    return deliver_marks(job)


def marked_on_device(world):
    return [key for key, one in world.listed("d1").items() if one["hold"] and one["hold"]["infection"]]


def marked_in_list(world, *place):
    return [backup["id"] for backup in world.json("list", *place)["backups"] if backup["infected"]]


@pytest.mark.long
def test_bisect_marks_on_the_device_and_unmark_takes_that_back(world, ids):
    assert world.json("bisect", "--test", f"test ! -e .{world.source}/implant")["marked"] == ids[2:]
    assert marked_on_device(world) == ids[2:]
    assert world.run("cat", world.source / "diary").stdout == "day 1"
    named = world.run("cat", "--backup", ids[3], world.source / "diary")
    assert (named.stdout, "is marked as infected: bisect" in named.stderr) == ("day 3", True)
    assert world.json("unmark", ids[2]) == {"unmarked": [ids[2]], "on_devices": True}
    assert marked_on_device(world) == ids[3:]


@pytest.mark.long
def test_every_listing_shows_the_marks(world, ids):
    assert world.json("mark", ids[2], "--onward", "--reason", "a cron job")["marked"] == ids[2:]
    for command in (["list"], ["history"], ["versions", world.source / "diary"]):
        lines = world.run(*command).stdout.splitlines()[1:]
        assert ["INFECTED" in line for line in lines] == [False, False, True, True]
    assert "2 INFECTED" in world.run("status").stdout
    assert "INFECTED" in world.run("find", "implant").stdout
    (match,) = world.json("find", "diary")["matches"]
    assert (match["backup"], match["infected"], match["infected_backups"]) == (ids[1], False, ids[2:])
    assert world.json("verify")["infected_backups"] == ids[2:]
    assert [world.json(command)["backup"] for command in ("ls", "du")] == [ids[1]] * 2
    assert world.json("diff")["old_backup"] == ids[1]


def test_no_default_leads_to_a_marked_backup(world, ids):
    mark(world, ids[2:])
    job, diary, implant = world.job(), bytes(world.source / "diary"), bytes(world.source / "implant")
    for choice in (
        choose_backup(job, None, None),
        choose_backup(job, "d1", None),
        choose_backup(job, None, world.clock.now + 1, [diary]),
        choose_to_list(job, None, world.clock.now + 1),
    ):
        assert choice.chosen.backup.id == ids[1]
        assert choice.warnings == ["passed over 2 newer backups marked as infected"]
    assert choose_backup(job, ids[3], None).fallback.backup.id == ids[1]
    with pytest.raises(BackupdError, match="only backups that are marked as infected hold that"):
        choose_backup(job, None, None, [implant])
    status = build_status(job)
    assert (status.summary, status.scenarios[0].backup) == (
        "the newest 2 backups are marked as infected",
        ids[1],
    )
    assert render_report(gather_report(job)).count(">infected</span>") == 2

    mark(world, ids)
    assert build_status(world.job()).health == "critical"
    with pytest.raises(BackupdError, match="every backup that fits is marked as infected"):
        choose_backup(world.job(), None, None)


def test_holds_and_marks_leave_each_other_alone(world, ids):
    set_hold(world.job(), ids[2], Hold("evidence"))
    mark(world, ids[2:])
    assert [bool(backup.hold) for backup in world.job().inventory().backups()] == [False, True, False, False]
    set_hold(world.job(), ids[2], None)
    set_hold(world.job(), ids[3], Hold("evidence"))
    assert marked_on_device(world) == ids[2:]
    mark(world, ids, reason="")
    assert [one["hold"] and one["hold"]["reason"] for one in world.listed("d1").values()] == [None] * 3 + [
        "evidence"
    ]


def test_infected_backups_go_before_clean_ones_unless_held(world, ids):
    mark(world, ids[1:])
    set_hold(world.job(), ids[1], Hold("evidence"))
    assert [drop.id for drop in build_status(world.job()).next.drops] == [ids[2]]
    planned = [tuple(drop.id for drop in step.drops) for step in plan_with_marks(world.job(), 3)]
    assert [world.backup().dropped for _ in range(3)] == [(ids[2],), (ids[3],), (ids[0],)]
    assert planned[:2] == [(ids[2],), (ids[3],)]


def test_a_mark_waits_for_an_absent_device(world, ids):
    world.directories["d1"].rename(drawer := world.top / "drawer")
    assert list(mark(world, ids[2:])) == ["d1"]
    assert marked_in_list(world) == marked_in_list(world, "--from", drawer) == ids[2:]
    drawer.rename(world.directories["d1"])
    world.backup()
    assert marked_on_device(world) == ids[3:]


@pytest.mark.long
def test_a_mark_set_without_a_config_is_remembered_and_reaches_the_job(world, ids):
    place = ["--from", world.directories["d1"]]
    assert "on this machine alone" in world.run("mark", *place, ids[3]).stderr
    assert marked_on_device(world) == []
    assert marked_in_list(world, *place) == ids[3:]
    shutil.rmtree(world.state_dir)
    world.run("recover")
    assert marked_on_device(world) == ids[3:]
    mark(world, ids[3:], reason="")
    assert marked_in_list(world, *place) == []
