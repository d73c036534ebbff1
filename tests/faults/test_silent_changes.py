"""Changes that leave no trace in the metadata, in the sources or on the device."""

import mmap
import os
import shutil
import subprocess

import pytest

from scheduler.monitoring.status import build_status
from scheduler.restore.verify import verify_device
from tests.support.trees import describe, fill_plain, rewrite_keeping_size_and_time
from tests.support.world import TRANSPORTS


def problem_kinds(world):
    return [problem.kind for problem in build_status(world.job()).problems]


def test_a_source_whose_ctime_mirrors_its_mtime_is_read_every_time(world, mounts):
    mounts.new_exfat(world.top / "exfat.img", disk := world.top / "exfat")
    world.source = disk
    fill_plain(disk)
    for path in disk.rglob("*.txt"):
        os.utime(path, (1_700_000_000, 1_700_000_000))
    world.set_up(["local"], fill=None, sources=[str(disk)], max_backups=3)
    world.backup()
    assert world.backup().copied_files == 0
    rewrite_keeping_size_and_time(path := disk / "dir0" / "file0.txt")
    assert [change["path"] for change in world.json("diff")["changes"]] == [str(path)]
    assert world.backup().copied_files == 1
    assert (world.stored("d1") / "dir0" / "file0.txt").read_bytes() == path.read_bytes()


def write_through_a_mapping(world):
    """The page is dirty when the backup reads it, and is written again afterwards."""
    (path := world.source / "database").write_bytes(bytes(8192))
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as pages:
        pages[:3] = b"old"
        world.backup()
        pages[:3] = b"new"
    return path


def test_a_write_through_a_mapping_that_was_already_dirty_is_noticed(world, mounts):
    mounts.new_ext4(world.top / "source.img", world.source)
    world.set_up(["local"], max_backups=3)
    write_through_a_mapping(world)
    world.backup()
    assert (world.stored("d1") / "database").read_bytes().startswith(b"new")


def test_a_change_that_nothing_shows_is_found_by_verification_and_stored_by_the_next_backup(world, mounts):
    mounts.tmpfs(world.source)  # Here a page is never written out, so a mapping moves no ctime.
    world.set_up(["local"], max_backups=5)
    path = write_through_a_mapping(world)
    assert world.backup().copied_files == 0
    job = world.job()
    run, _ = verify_device(job, job.device("d1"), scheduled=True)
    assert f"changed without a trace, such as {path}" in run.warnings[0]
    assert problem_kinds(world) == ["traceless"]
    assert world.backup().copied_files == 1
    assert problem_kinds(world) == []
    assert world.json("verify", "--sources")["devices"][0]["warnings"] == []
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("kind", TRANSPORTS)
@pytest.mark.also_on("ssh")
def test_a_file_in_the_spare_that_was_saved_anew_is_not_committed(world, kind):
    world.set_up([kind, "local"])
    os.utime(world.source / "dir1" / "file1.txt", (1_700_000_000, 1_700_000_000))
    world.backup("d1")
    world.backup("d1")
    spare = world.stored("d1", spare=True)
    subprocess.run(["sed", "-i", "d", spare / "dir0" / "file0.txt"], check=True)
    subprocess.run(["sed", "-i", "s/This/THIS/", spare / "dir1" / "file1.txt"], check=True)
    run = world.backup("d1")
    assert (run.copied_files, run.degraded) == (2, True)
    assert run.warnings[0].startswith("2 paths found altered on the device")
    assert world.restored("d1") == describe(world.source)


def test_a_shared_file_that_was_edited_in_a_backup_is_not_shared_again(world):
    world.set_up(["local"], max_backups=3)
    world.backup()
    (world.stored("d1") / "dir0" / "file0.txt").write_text("edited in the wrong folder")
    assert "found altered" in world.backup().warnings[0]
    assert world.restored("d1") == describe(world.source)


def scramble(paths):
    for path in paths:
        path.write_bytes(os.urandom(path.stat().st_size))


@pytest.mark.parametrize("hooks", [{}, {"before": "true"}], ids=["plain", "prepared by a hook"])
@pytest.mark.parametrize("is_attacked", [True, False])
def test_resume_accepts_what_was_there_and_not_an_attack_that_comes_later(world, hooks, is_attacked):
    world.set_up(fill=lambda top: fill_plain(top, 30), hooks=hooks)
    fill_plain(world.source / "build", 60)
    world.backup()
    shutil.rmtree(world.source / "build")
    assert world.attempt().outcome == "blocked"
    world.run("resume")
    scramble(world.source.rglob("*.txt") if is_attacked else ())
    assert world.attempt().outcome == ("blocked" if is_attacked else "ok")
