"""Waiting for mains power or a free network, and holding off sleep. Stand-ins play the machine's part."""

import os
from pathlib import Path

import pytest

from scheduler.agenda import next_task
from scheduler.monitoring.plan import coming_plan
from scheduler.monitoring.status import build_status
from scheduler.state import locks
from scheduler.system.laptop import is_on_battery
from scheduler.text import format_minute
from tests.support.choosing import make
from tests.support.waiting import wait_until
from tests.support.world import DAY


class Laptop:
    def __init__(self, world, monkeypatch):
        self._world, self.supplies = world, world.top / "power"
        (bus := world.top / "bus").touch()
        world.env |= {
            "BACKUPD_POWER_SUPPLIES": str(self.supplies),
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={bus}",
        }
        world.put_on_path("systemd-inhibit", "echo 'Access denied' >&2; exit 1")
        self.network_says("echo u 2")
        self.plug(True)
        for name in ("BACKUPD_POWER_SUPPLIES", "DBUS_SYSTEM_BUS_ADDRESS", "PATH"):
            monkeypatch.setenv(name, world.env[name])

    def plug(self, is_in):
        make(self.supplies, {"AC/type": "Mains\n", "AC/online": f"{is_in:d}\n", "BAT0/type": "Battery\n"})
        make(self.supplies, {"BAT0/status": "Charging\n" if is_in else "Discharging\n"})

    def network_says(self, script):
        self._world.put_on_path("busctl", script)


@pytest.fixture
def laptop(world, monkeypatch):
    return Laptop(world, monkeypatch)


def set_up(world, kind="local", **settings):
    schedule = {"wait_for": ["mains", "unmetered"], "max_age": "3d"}
    return world.set_up([kind], max_backups=5, schedule=schedule, **settings)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, False),
        ({"mouse/type": "Battery", "mouse/scope": "Device", "mouse/status": "Discharging"}, False),
        ({"B/type": "Battery", "B/status": "Discharging"}, True),
        ({"B/type": "Battery", "B/status": "Discharging", "usb/type": "USB", "usb/online": "1"}, False),
        ({"B/type": "Battery", "B/status": "Not charging"}, False),
    ],
)
def test_what_counts_as_on_battery(tmp_path, monkeypatch, files, expected):
    make(tmp_path, files)
    monkeypatch.setenv("BACKUPD_POWER_SUPPLIES", str(tmp_path))
    assert is_on_battery() is expected


def test_a_backup_waits_for_mains_power_but_not_beyond_max_age(world, laptop):
    set_up(world)
    laptop.plug(False)
    deadline = world.backup(scheduled=True).started + 3 * DAY  # The first has nothing to fall back on.
    assert world.attempt(scheduled=True) is None
    job, reason = world.job(), f"it waits for mains power, until {format_minute(deadline)} at the latest"
    assert next_task(job).due_at == deadline
    assert build_status(job).next.reason == coming_plan(job, 2)[0].reason == reason
    laptop.plug(True)
    assert next_task(job).due_at <= world.clock.now
    assert "waits" not in build_status(job).next.reason
    laptop.plug(False)
    assert world.attempt(scheduled=True, after_s=2 * DAY - 1) is None
    world.backup(scheduled=True, after_s=1)
    world.backup()  # One that is started by hand never waits.


def test_a_laptop_that_waits_as_told_is_not_stale_before_max_age(world, laptop):
    set_up(world).backup()
    laptop.plug(False)
    world.clock.now += 3 * DAY - 1
    assert [problem.kind for problem in build_status(world.job()).problems] == ["stale"]  # No daemon waits.
    with locks.exclusive(str(world.state_dir), locks.DAEMON):
        assert build_status(world.job()).problems == []
        world.clock.now += DAY
        assert [problem.kind for problem in build_status(world.job()).problems] == ["stale"]


@pytest.mark.parametrize(
    ("kind", "answer", "waits"),
    [
        ("daemon", "echo u 1", True),
        ("daemon", "echo u 3", True),
        ("daemon", "echo u 4", False),
        ("daemon", "exit 1", False),
        ("local", "echo u 1", False),
    ],
)
def test_only_a_backup_over_a_metered_network_waits(world, laptop, kind, answer, waits):
    set_up(world, kind).backup()
    laptop.network_says(answer)
    world.clock.now += DAY
    assert ("waits for an unmetered network" in next_task(world.job()).reason) is waits


def test_check_says_if_the_networks_price_cannot_be_learnt(world, laptop):
    set_up(world)
    laptop.network_says("exit 1")
    assert "NetworkManager does not answer" in world.run("check").stdout


def test_a_verification_waits_too(world, laptop):
    set_up(world, verify_interval="1h").backup()
    world.clock.now += 7200
    assert next_task(world.job()).kind == "verify"
    laptop.plug(False)
    assert next_task(world.job()).kind == "backup"


@pytest.mark.long
def test_the_daemon_says_that_it_waits_and_starts_once_the_charger_is_in(world, laptop):
    world.set_up(
        ["local"], max_backups=5, schedule={"max_interval": "2s", "wait_for": "mains", "max_age": "1d"}
    )
    world.run("backup")
    laptop.plug(False)
    daemon = world.start_daemon()
    assert daemon.wait_for("backup_waiting")[0]["wanted"] == "mains power"
    assert "waits for mains power" in " ".join(world.run("status").stdout.split())
    assert daemon.events("backup_started") == []
    laptop.plug(True)
    daemon.wait_for("backup_finished")
    daemon.stop()


def test_sleep_is_held_off_for_just_as_long_as_the_backup_runs(world, laptop):
    record = world.top / "inhibitor"
    world.put_on_path(
        "systemd-inhibit", f'echo $$ "$@" > {record}.new; mv {record}.new {record}; shift 3; exec "$@"'
    )
    is_held = {
        "command": f"until [ -e {record} ]; do sleep 0.05; done; kill -0 $(cut -d' ' -f1 {record})",
        "timeout": "30s",
    }
    world.set_up(["local"], max_backups=5, hooks={"after": is_held})
    assert world.backup().outcome == "ok"
    pid, what, *_ = record.read_text().split()
    assert what == "--what=sleep"
    wait_until(lambda: not Path("/proc", pid).exists(), "the lock to end")
    record.unlink()
    world.configure(hooks={}, schedule={"keep_awake": False})
    world.backup()
    assert not os.path.exists(record)


def test_a_refused_lock_goes_unmentioned(world, laptop):
    world.set_up(["local"], max_backups=5)
    assert world.run("backup").stderr == ""
