"""Trouble is not forgotten because something else went well, or because nothing could be written down."""

import gc
import subprocess
import time

import pytest

from scheduler.agenda import next_task
from scheduler.errors import BackupdError
from scheduler.monitoring.checkup import check_job
from scheduler.monitoring.status import build_status
from scheduler.restore.choice import choose_backup
from scheduler.restore.verify import verify_device
from tests.faults.test_false_calm import problems
from tests.support.waiting import wait_until
from tests.support.world import DAY


def remount(directory, mode):
    """The children of a killed backup hold its lock, and so keep the disk busy, for a moment longer."""
    argv = ["mount", "-o", f"remount,{mode}", directory]
    wait_until(lambda: subprocess.run(argv).returncode == 0, f"{directory} to be remounted")


def test_a_device_that_fails_is_told_until_it_takes_a_backup(world, mounts):
    world.add_device(directory=mounts.tmpfs(disk := world.top / "disk") / "backup")
    world.set_up(["local"], max_backups=5)
    remount(disk, "ro")
    assert world.attempt("d1").outcome == "failed"
    world.backup("d2")
    assert problems(world)["device"].startswith("the last backup onto d1 failed: ")
    assert [found.subject for found in check_job(world.job()) if found.result == "failed"] == ["device d1"]
    remount(disk, "rw")
    assert any("last backup onto it failed" in found.message for found in check_job(world.job()))
    world.backup("d1")
    assert problems(world) == {}


@pytest.mark.long
def test_backups_that_are_killed_count_as_failures(world):
    world.clock.now = time.time() - DAY
    world.set_up(["local"], max_backups=5).backup()
    world.configure(hooks={"before": "kill -9 $PPID"})
    for _ in range(3):
        world.run("backup", expect=-9)
    world.clock.now = time.time()
    status = build_status(world.job())
    assert (status.health, status.summary) == ("critical", "the last 3 backups failed: its process died")
    world.configure(hooks={})
    world.backup()
    assert problems(world) == {}


@pytest.mark.long
def test_a_read_only_state_disk_is_not_ok(world, mounts):
    mounts.tmpfs(world.state_dir)
    world.set_up(["local"], max_backups=5).run("backup")
    gc.collect()  # This closes our own connections, which would keep the disk busy.
    # The files that a crash leaves let SQLite read on. Without them, `status` fails by itself.
    world.configure(hooks={"before": "kill -9 $PPID"})
    world.run("backup", expect=-9)
    remount(world.state_dir, "ro")
    done = subprocess.run([world.command, "status", "--check"], env=world.env, capture_output=True, text=True)
    assert (done.returncode, "is read-only, so backups fail" in done.stdout) == (2, True), done.stdout


def test_before_distrusts_a_date_even_when_the_backup_that_contradicts_it_is_gone(world):
    world.set_up(["local"], max_backups=9)
    start, witness = world.clock.now, world.backup().backup
    world.backup("d1", after_s=-30 * DAY)
    world.backup("d1", after_s=DAY)
    world.backup("d1", after_s=30 * DAY)
    world.run("forget", "--yes", witness)
    with pytest.raises(BackupdError, match="no backup ended before"):
        choose_backup(world.job(), None, start - 10 * DAY)
    assert [case.backup for case in build_status(world.job()).scenarios][1:] == [None] * 3


def test_only_a_verification_that_compares_with_the_sources_puts_off_the_daemons(world):
    world.set_up(["local"], max_backups=5, verify_interval="3h")
    started = world.backup().started
    world.clock.now += 3600
    job = world.job()
    verify_device(job, job.device("d1"))
    assert next_task(job).due_at == started + 3 * 3600
    verify_device(job, job.device("d1"), scheduled=True)
    assert next_task(job).due_at == started + 4 * 3600


def test_what_one_device_cannot_hold_is_told_after_a_backup_onto_another(world, mounts):
    mounts.new_exfat(world.top / "exfat.img", disk := world.top / "exfat")
    world.add_device(directory=disk / "backup", overwrite="in-place")
    (odd := world.source / "a:b").touch()
    world.set_up(["local"]).backup("d2")
    world.backup("d1")
    world.backup("d2")
    assert problems(world)["incomplete"].startswith("the newest backup on d1 is incomplete: 1 path left out")
    assert str(odd) in choose_backup(world.job(), "d1", None).warnings[0]
    assert choose_backup(world.job(), "d2", None).warnings == []
    odd.unlink()
    world.backup("d1")
    assert "incomplete" not in problems(world)
