"""The day of the attack, on a virtual clock. The "attack" overwrites this test's own files."""

import os
import subprocess
from datetime import UTC, datetime

import pytest

from scheduler.agenda import next_task
from scheduler.monitoring.status import build_status
from tests.support.trees import describe, fill_plain
from tests.support.world import DAY


def scramble(world):
    for path in world.source.rglob("*.txt"):
        path.write_bytes(os.urandom(path.stat().st_size))


def live_through_an_attack(world, policy):
    """Returns the time of the infection, and the source at each backup."""
    schedule = {"min_interval": "1d", "max_interval": "1d"}
    world.set_up(["local"] * 6, lambda top: fill_plain(top, 40), policy=policy, schedule=schedule)
    sources = {}
    for day in range(60):
        if day == 20:
            infected_at = world.clock.now + DAY / 2
            (world.source / "implant").touch()
        (world.source / "diary").write_text(f"day {day}")
        sources[world.backup(scheduled=True).started] = describe(world.source)
    scramble(world)
    return infected_at, sources


@pytest.mark.long
def test_the_guard_stops_the_run_and_bisect_and_restore_find_the_clean_tree(world):
    infected_at, sources = live_through_an_attack(world, "learned")
    times, devices = world.backup_times(), {name: describe(path) for name, path in world.directories.items()}
    assert world.attempt(scheduled=True).outcome == "blocked"
    assert "the guard stopped all backups" in world.run("status", "--check", expect=2).stdout
    assert world.json("status")["evidence"]
    assert "backupd resume" in world.run("backup", "--device", "d1", expect=1).stderr

    clean_time, clean = max((time, name) for name, time in times.items() if time < infected_at)
    found = world.json("bisect", "--test", f"test ! -e .{world.source}/implant")
    assert found["newest_clean"] == clean
    assert len(found["trials"]) <= 3
    window = [datetime.fromisoformat(found[key]).timestamp() for key in ("infected_after", "infected_before")]
    assert window == [clean_time, min(time for time in times.values() if time > infected_at)]

    moment = datetime.fromtimestamp(infected_at, UTC).isoformat()
    world.run("restore", "--before", moment, "--to", target := world.new_directory())
    assert describe(world.source_in(target)) == sources[clean_time]
    assert {name: describe(path) for name, path in world.directories.items()} == devices


@pytest.mark.long
def test_with_round_robin_the_same_story_leaves_no_clean_backup(world):
    infected_at, _ = live_through_an_attack(world, "round-robin")
    assert (
        world.json("bisect", "--test", f"test ! -e .{world.source}/implant", expect=1)["newest_clean"] is None
    )
    moment = datetime.fromtimestamp(infected_at, UTC).isoformat()
    assert "no backup ended before" in world.run("restore", "--before", moment, "--to", "x", expect=1).stderr


@pytest.mark.long
def test_suspicion_outlasts_restarts_and_a_mended_source_until_resume(world):
    world.set_up(fill=lambda top: fill_plain(top, 40), verify_interval="never")
    world.backup()
    scramble(world)
    daemon = world.start_daemon()
    daemon.wait_for("backup_blocked")
    daemon.stop()
    fill_plain(world.source, 40)
    daemon = world.start_daemon()
    assert "suspicion" in [event["kind"] for event in daemon.wait_for("problem")]
    daemon.stop()
    assert next_task(world.job()) is None
    assert world.attempt().outcome == "blocked"
    scramble(world)
    assert world.json("resume") == {"resumed": True}
    world.backup()
    assert build_status(world.job()).evidence == []
    for path in world.source.rglob("*.txt"):
        path.unlink()
    assert world.attempt().outcome == "blocked"


def test_a_new_exclude_pattern_is_no_mass_deletion(world):
    world.set_up(fill=lambda top: fill_plain(top, 90))
    world.backup()
    world.configure(exclude=["dir0/", "dir1/"])
    world.backup()


@pytest.mark.long
def test_a_held_device_is_planned_around_until_the_hold_ends(world):
    world.set_up(policy="round-robin")
    world.fill_devices()
    until = world.json("hold", "d1", "--reason", "evidence", "--for", "10d")["until"]
    assert "held until" in world.run("status").stdout
    assert "d1 is held: evidence" in world.attempt("d1").error
    assert [world.backup().device for _ in range(3)] == ["d2", "d3", "d2"]
    world.clock.now = datetime.fromisoformat(until).timestamp()
    assert world.backup().device == "d1"
    world.run("hold", "d3")
    assert world.json("release", "d3")["was_held"]
    assert world.marker("d3")["backup"]["hold"] is None


def test_a_hold_stops_a_running_backup_from_committing(world):
    world.set_up()
    expected, times = world.fill_devices(), world.backup_times()
    run = world.attempt("d1", report=lambda label, *_: label == "flushing" and world.run("hold", "d1"))
    assert "was put on hold during the backup" in run.error
    world.assert_intact(expected, times)


def test_a_bisect_test_that_writes_changes_no_backup(world):
    world.set_up(["local", "daemon"])
    expected, times = world.fill_devices(), world.backup_times()
    world.run(
        "bisect", "--test", 'find "$BACKUPD_TREE" -type f -exec truncate -s 1 {} +', world.source / "dir0"
    )
    world.assert_intact(expected, times)


def test_local_devices_are_read_only_to_a_bisect_test(world):
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode != 0:
        pytest.skip("needs the right to make a mount namespace")
    world.set_up()
    world.fill_devices()
    assert "Read-only" in world.run("bisect", "--test", f"touch {world.directories['d1']}/x", expect=1).stderr


def test_bisect_skips_what_it_cannot_test_and_stops_on_a_broken_test(world):
    world.set_up()
    world.fill_devices()
    world.directories["d2"].rename(world.top / "away")
    found = world.json("bisect", "--test", 'test "$BACKUPD_DEVICE" = d1')
    assert (found["newest_clean"], found["oldest_infected"], found["untested"]) == ("d1", "d3", ["d2"])
    assert "could not be run" in world.run("bisect", "--test", "no-such-program", expect=1).stderr
