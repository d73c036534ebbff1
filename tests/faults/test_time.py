"""The daemon's own agenda and real backups, on a clock that misbehaves."""

import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from scheduler.agenda import next_task
from scheduler.monitoring.status import build_status
from tests.support.world import DAY, World

DAILY = {"min_interval": "1d", "max_interval": "1d"}


def run_next(world, late_s=0.0):
    world.clock.now = next_task(world.job()).due_at + late_s
    return world.backup(after_s=0, scheduled=True)


def set_up(world, devices=4, **schedule):
    world.set_up(["local"] * devices, schedule=schedule or DAILY, verify_interval="never")


@pytest.mark.parametrize("away_s", [60 * DAY, 1.5 * DAY], ids=["switched off", "suspended"])
def test_downtime_is_followed_by_one_backup(world, away_s):
    set_up(world)
    for _ in range(8):
        run_next(world)
    before = world.backup_times()
    world.clock.now += away_s
    assert next_task(world.job()).due_at == world.clock.now
    run = world.backup(after_s=0, scheduled=True)
    assert world.attempt(after_s=60, scheduled=True) is None
    assert world.backup_times() == before | {run.device: run.started}


def test_a_clock_that_jumps_ahead_and_back_costs_one_device(world):
    set_up(world)
    for _ in range(8):
        run_next(world)
    before, true_time = world.backup_times(), world.clock.now
    world.clock.now += 19 * 365 * DAY
    used = {run_next(world).device for _ in range(4)}
    assert len(used) == 1
    assert "clock" in build_status(world.job()).notes[0]
    world.clock.now = true_time + DAY
    assert "clock" in [problem.kind for problem in build_status(world.job()).problems]
    run = run_next(world)
    assert {run.device} == used
    assert world.backup_times() == before | {run.device: true_time + DAY}
    assert world.job().backups()[0][0].name == run.device
    assert run_next(world).started == true_time + 2 * DAY
    assert build_status(world.job()).health == "ok"


@pytest.mark.parametrize("first_day", [(2026, 3, 26), (2026, 10, 22)], ids=["spring", "autumn"])
def test_daylight_saving_gives_one_backup_a_night(world, first_day):
    zone = ZoneInfo("Europe/Berlin")
    world.clock.now = datetime(*first_day, tzinfo=zone).timestamp()
    set_up(world, 2, min_interval="12h", max_interval="24h", window="02:30-03:30", time_zone="Europe/Berlin")
    days = [datetime.fromtimestamp(run_next(world).started, zone).day for _ in range(6)]
    assert days == list(range(first_day[2], first_day[2] + 6))


@pytest.mark.long
def test_runs_that_are_minutes_early_or_late_keep_about_the_same_ages(world, tmp_path_factory):
    ages, chance = [], random.Random(5)
    for subject, jitter_s in ((world, 0), (World(tmp_path_factory.mktemp("jitter").resolve(), None), 600)):
        set_up(subject, min_interval="12h", max_interval="24h")
        start = subject.clock.now
        for day in range(1, 41):
            subject.clock.now = start + day * DAY + chance.uniform(-jitter_s, jitter_s)
            subject.backup(after_s=0)
        ages.append(
            sorted(round((subject.clock.now - time) / DAY) for time in subject.backup_times().values())
        )
    assert ages[0][-1] > 20
    assert ages[1] == pytest.approx(ages[0], rel=0.3, abs=2)


def test_verification_comes_due_between_backups(world):
    world.set_up(["local"] * 2, schedule=DAILY, verify_interval="36h")
    first = run_next(world).started
    run_next(world)
    task = next_task(world.job())
    assert (task.kind, task.due_at) == ("verify", first + 1.5 * DAY)
    world.clock.now = first + 2 * DAY
    assert next_task(world.job()).kind == "backup"
