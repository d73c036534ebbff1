import subprocess
import sys
from datetime import datetime
from itertools import count

import pytest

from scheduler.cli.status_text import draw_timeline
from scheduler.monitoring.status import build_status, coming_plan
from tests.support.world import DAY


def test_status_answers_what_each_infection_would_cost(world):
    world.set_up()
    for device, after_days in (("d1", 0), ("d2", 35), ("d3", 8)):
        world.backup(device, after_s=after_days * DAY)
    world.clock.now += DAY / 2
    status = build_status(world.job())
    assert [(it.device, it.avoidable_loss_s, it.total_loss_s) for it in status.scenarios] == [
        ("d2", 7.5 * DAY, 8.5 * DAY),
        ("d2", 1.5 * DAY, 8.5 * DAY),
        ("d1", 13.5 * DAY, 43.5 * DAY),
        (None, None, None),
    ]
    assert status.summary == "3 of 3 devices hold a backup; the newest is 12h old, the oldest 43d 12h"


def test_the_timeline_puts_each_backup_at_its_age():
    assert draw_timeline([30 * DAY, None, DAY, 0, 10], DAY).splitlines() == [
        "                                                                   5",
        "  --1----------------------------------------------3---------------4>",
        "    30d                   1w                       1d             now",
    ]


def test_json_has_the_promised_fields(world):
    world.set_up()
    world.run("backup")
    status = world.json("status")
    assert [(it["name"], it["backup_time"] is None) for it in status["devices"]] == [
        ("d1", False),
        ("d2", True),
        ("d3", True),
    ]
    made, due = (
        datetime.fromisoformat(it) for it in (status["devices"][0]["backup_time"], status["next"]["time"])
    )
    assert made.timestamp() == pytest.approx(world.backup_times()["d1"], abs=1e-5, rel=0)
    assert (due - made).total_seconds() == pytest.approx(DAY / 2)
    assert (status["next"]["device"], status["next"]["reason"]) == ("d2", "it is empty")
    assert world.json("plan")["decisions"][0] == status["next"]


@pytest.mark.long
def test_check_gives_one_line_and_nagios_codes(world):
    assert world.run("status", "--check", expect=3).stdout.startswith("BACKUPD UNKNOWN - ")
    world.set_up()
    assert world.run("status", "--check", expect=1).stdout == "BACKUPD WARNING - there is no backup yet\n"
    world.backup()
    assert world.run("status", "--check", expect=2).stdout.startswith(
        "BACKUPD CRITICAL - the newest backup is"
    )
    world.run("backup")
    assert world.run("status", "--check").stdout.count("\n") == 1


def test_the_first_backup_may_end_while_the_status_is_being_put_together(world):
    job, readings = world.set_up(["local"], max_backups=3).job(), count()

    def clock():
        if next(readings) == 1:  # By now the status has read the device's backups.
            world.backup(after_s=0)
        return world.clock()

    job.clock = clock
    assert build_status(job).summary == "there is no backup yet"
    assert build_status(job).health == "ok"


def test_a_weekend_outside_the_window_is_not_stale(world):
    world.clock.now = datetime.fromisoformat("2026-06-05T22:00Z").timestamp()  # A Friday.
    world.set_up(schedule={"window": "22:00-23:00", "weekdays": "mon-fri", "time_zone": "UTC"})
    world.backup(after_s=0)
    world.clock.now += 2.9 * DAY
    assert build_status(world.job()).health == "ok"
    world.clock.now += 2 * DAY
    assert build_status(world.job()).health == "critical"


def test_the_plan_is_what_then_happens(world):
    world.set_up(schedule={"window": "22:00-06:00", "time_zone": "Asia/Tokyo"})
    world.backup()
    for step in coming_plan(world.job(), 12):
        world.clock.now = step.time - 1
        assert world.attempt(after_s=0, scheduled=True) is None
        run = world.backup(after_s=1, scheduled=True)
        assert (run.device, run.reason) == (step.device, step.reason)


@pytest.mark.long
def test_a_users_text_cannot_steer_the_terminal(world):
    world.set_up(hooks={"before": r"printf 'a\033[2J|b\nc\377'; exit 1"})
    world.run("hold", "d3", "--reason", "x\x1b[2J\ny")
    outputs = [world.run("backup", expect=1).stderr, world.run("status").stdout, world.run("history").stdout]
    assert all(r"a\x1b[2J|b\nc\xff" in text and "\x1b" not in text for text in outputs)
    assert "|" not in world.run("status", "--check", expect=1).stdout


def imported_by(world, *arguments):
    argv = [sys.executable, "-X", "importtime", "-m", "scheduler", *arguments]
    report = subprocess.run(argv, env=world.env, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in report.splitlines()}


def test_readers_import_nothing_heavy(world):
    world.set_up()
    world.run("backup")
    assert "numpy" not in imported_by(world, "find", "file0")
    imported = imported_by(world, "status")
    assert "sqlite3" in imported
    assert imported.isdisjoint({"numpy", "torch", "rich", "structlog", "apscheduler", "apprise", "zstandard"})


def test_status_never_shows_a_decision_that_is_out_of_date(world):
    world.set_up(policy="round-robin")
    world.fill_devices()

    def coming():
        step = build_status(world.job()).next
        return step.device, step.time - world.backup_times()["d3"]

    assert coming() == ("d1", DAY)
    world.run("hold", "d1")
    assert coming() == ("d2", DAY)
    world.configure(schedule={"max_interval": "2d"})
    assert coming() == ("d2", 2 * DAY)
    world.clock.now += 3 * DAY
    assert coming() == ("d2", 3 * DAY)
