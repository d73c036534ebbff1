"""Locks and holds live on the device, so that no second state directory gets round them."""

import copy
import shutil
import subprocess

import pytest

from scheduler.restore.catalog import open_backup
from tests.support.kills import check_backups
from tests.support.repositories import ON_RESTIC, REPOSITORIES, WITH_EVERY_ROUTE
from tests.support.trees import describe
from tests.support.world import BACKUPD, DAY, TRANSPORTS


def second_state(world):
    """The same job, run with a state directory of its own."""
    other = copy.copy(world)
    other.config_path = world.top / "second.yaml"
    other.env = {**world.env, "BACKUPD_CONFIG": str(other.config_path)}
    shutil.copytree(world.state_dir, world.top / "second-state")
    other.settings = dict(world.settings)
    other.configure(state_dir=str(world.top / "second-state"))
    return other


def once_at(step, action):
    pending = [action]
    return lambda label, done, total: pending.pop()() if label == step and pending else None


def late_step(world):
    """By then the files are stored, and nothing is committed yet."""
    return "writing the manifest" if world.repositories else "flushing"


@pytest.mark.parametrize("kind", ["local", "ssh", ON_RESTIC[0]])
def test_a_second_writer_is_locked_out(world, kind):
    world.set_up([kind], max_backups=3)
    world.backup()
    other, refusals = second_state(world), []
    world.backup(report=once_at(late_step(world), lambda: refusals.append(other.attempt().error)))
    assert refusals == ["another backupd is writing to d1"]
    other.backup()
    assert len(world.listed("d1")) == 3


@pytest.mark.parametrize(
    ("kind", "step"),
    [("daemon", "comparing with the device's backups"), ("rrsync", "copying"), ("daemon", "committing")],
)
def test_where_nothing_can_lock_the_overtaken_writer_fails_and_spoils_nothing(world, kind, step):
    world.set_up([kind], max_backups=2)
    copies = {}
    for _ in range(3):
        world.backup()
        check_backups(world, "d1", copies)
    other = second_state(world)

    def overtake():
        other.backup()
        check_backups(world, "d1", copies)
        (world.source / "dir0" / "file0.txt").write_text("changed once more")

    (world.source / "dir0" / "file0.txt").write_text("changed")
    assert world.attempt(report=once_at(step, overtake)).outcome == "failed"
    assert check_backups(world, "d1", copies) == ([], [])
    world.backup()
    check_backups(world, "d1", copies)


@pytest.mark.long
@pytest.mark.parametrize("kind", [*TRANSPORTS, *REPOSITORIES])
@pytest.mark.also_on("ssh")
def test_a_hold_set_from_another_state_is_obeyed_and_kept(world, kind):
    world.set_up([kind], max_backups=2, policy="round-robin")
    first = world.backup().backup
    second_state(world).run("hold", first, "--reason", "last clean backup")
    for _ in range(3):
        world.backup()
    assert world.listed("d1")[first]["hold"]["reason"] == "last clean backup"
    assert world.json("list")["backups"][0]["held"]


@pytest.mark.parametrize("kind", ["local", WITH_EVERY_ROUTE[0]])
def test_a_hold_on_an_absent_device_is_in_force_and_reaches_it_later(world, kind):
    world.set_up([kind], max_backups=2, policy="round-robin")
    first = world.backup().backup
    world.directories["d1"].rename(world.top / "away")
    assert "written to it later" in world.run("hold", first).stderr
    (world.top / "away").rename(world.directories["d1"])
    for _ in range(3):
        world.backup()
    shutil.rmtree(world.state_dir)
    world.backup()
    assert world.listed("d1")[first]["hold"]


@pytest.mark.parametrize("kind", ["local", *ON_RESTIC])
def test_a_backup_held_in_mid_run_is_kept_beside_the_new_one(world, kind):
    world.set_up([kind], max_backups=2, policy="round-robin")
    ids = [world.backup().backup for _ in range(2)]
    run = world.backup(report=once_at(late_step(world), lambda: world.run("hold", ids[0])))
    assert list(world.listed("d1")) == [*ids, run.backup]
    assert world.listed("d1")[ids[0]]["hold"]
    assert "keeps one backup more" in run.warnings[0]
    world.backup()
    assert len(world.listed("d1")) == 2


@pytest.mark.parametrize("kind", ["local", "ssh"])
def test_a_backup_that_another_state_is_reading_is_not_dropped(world, kind):
    world.set_up([kind], max_backups=2, policy="round-robin")
    ids = [world.backup().backup for _ in range(2)]
    job = second_state(world).job()
    with open_backup(job, job.device("d1"), backup_id=ids[0]):
        assert world.backup().dropped == ()
        assert "is being read" in world.run("forget", "--yes", ids[0], expect=1).stderr
    assert ids[0] in world.backup().dropped


@pytest.mark.parametrize("kind", ["local", "daemon", *ON_RESTIC])
def test_a_reader_that_comes_in_mid_run_keeps_a_devices_one_backup(world, kind):
    world.set_up([kind, "local"])
    expected, times, job = world.fill_devices(), world.backup_times(), world.job()
    reader = open_backup(job, job.device("d1"))
    run = world.attempt("d1", report=once_at(late_step(world), reader.__enter__))
    reader.__exit__(None, None, None)
    assert run.error == "d1 is being read by a restore or a verification, and keeps its old backup"
    world.assert_intact(expected, times)


@pytest.mark.parametrize("kind", ["local", WITH_EVERY_ROUTE[0]])
def test_a_device_can_be_read_where_it_is_mounted_read_only(world, mounts, kind):
    world.set_up([kind], max_backups=2)
    first, expected = world.backup(after_s=-DAY).backup, describe(world.source)
    world.backup()
    place = mounts.read_only(world.directories["d1"], world.top / "read-only")
    target = world.new_directory()
    access = ["--password-file", world.top / "restic-password"] if world.repositories else []
    for command in (["list"], ["verify"], ["restore", "--backup", first, "--to", target]):
        subprocess.run([BACKUPD, *command, "--from", place, *access], check=True, capture_output=True)
    assert describe(world.source_in(target)) == expected
