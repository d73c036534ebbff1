import os
import shutil
import subprocess
from datetime import UTC, datetime

import pytest

from scheduler.restore.catalog import open_backup
from tests.support.trees import describe, fill_awkward, rewrite_keeping_size_and_time
from tests.support.world import DAY, TRANSPORTS


def iso(timestamp):
    return datetime.fromtimestamp(timestamp, UTC).isoformat()


def test_the_newest_backup_is_the_default_and_needs_no_source(world):
    world.set_up(fill=fill_awkward)
    expected = world.fill_devices()
    os.chmod(world.source / "read-only", 0o755)
    shutil.rmtree(world.source)
    assert "from d3" in world.run("restore", "--to", target := world.new_directory()).stdout
    assert describe(world.source_in(target)) == expected["d3"]


@pytest.mark.parametrize("kind", TRANSPORTS)
def test_named_paths_alone_are_restored(world, kind):
    world.set_up([kind, "local"], fill_awkward)
    world.backup("d1")
    paths = [world.source / "dir1", "odd/st*r[1]?/", "dir1/file1.txt", "#no/../relative-link"]
    world.run("restore", "--to", target := world.new_directory(), *paths, cwd=world.source)
    assert set(describe(world.source_in(target))) == {
        *(b".", b"dir1", b"dir1/file1.txt", b"dir1/file4.txt", b"relative-link"),
        *(b"odd", b"odd/st*r[1]?", b"odd/st*r[1]?/st*r[1]?"),
    }
    assert (
        "this backup holds no /nowhere" in world.run("restore", "--to", target, "/nowhere", expect=1).stderr
    )


def test_nothing_is_deleted_or_overwritten_unasked(world):
    world.set_up()
    world.backup()
    there = world.source_in(target := world.new_directory())
    (there / "dir0").mkdir(parents=True)
    (there / "dir0" / "file0.txt").write_text("mine")
    (there / "dir0" / "other").write_text("mine too")
    before = describe(target)
    assert "1 file would be overwritten" in world.run("restore", "--to", target, expect=1).stderr
    assert "overwriting 1" in world.run("restore", "--to", target, "--overwrite", "--dry-run").stdout
    assert describe(target) == before
    world.run("restore", "--to", target, "--overwrite")
    assert describe(there) == describe(world.source) | {b"dir0/other": describe(there)[b"dir0/other"]}


def test_a_restore_over_the_source_itself_mends_it(world):
    world.set_up(fill=fill_awkward)
    world.backup()
    expected, above = describe(world.source), world.top.parent.stat().st_mode
    (world.source / "dir0" / "file0.txt").write_text("ruined")
    (world.source / "dir1").chmod(0o700)
    subprocess.run(["setfacl", "-m", "u:4444:rwx", "-m", "d:u:4444:rwx", world.source / "dir0"], check=True)
    os.setxattr(world.source / "dir0", "user.planted", b"")
    shutil.rmtree(world.source / "dir2")
    world.run("restore", "--to", "/", "--overwrite", world.source)
    assert describe(world.source) == expected
    assert world.top.parent.stat().st_mode == above


def test_a_restore_reaches_into_another_filesystem(world, mounts):
    world.set_up()
    world.backup()
    there = world.source_in(target := world.new_directory())
    mounts.tmpfs(there / "dir0")
    world.run("restore", "--to", target, "--overwrite")
    assert describe(there) == describe(world.source)


@pytest.mark.parametrize("obstacle", ["symlink for a directory", "directory for a file"])
def test_even_overwrite_follows_no_symlink_and_removes_no_directory(world, obstacle):
    world.set_up()
    world.backup()
    there = world.source_in(target := world.new_directory())
    (outside := world.top / "outside").mkdir()
    if obstacle.startswith("symlink"):
        there.mkdir(parents=True)
        (there / "dir0").symlink_to(outside)
    else:
        (there / "dir0" / "file0.txt").mkdir(parents=True)
    before = describe(target)
    assert "is in the way" in world.run("restore", "--to", target, expect=1).stderr
    assert describe(target) == before
    done = world.run("restore", "--to", target, "--overwrite", expect=1)
    if obstacle.startswith("symlink"):
        assert f"left out {there}/dir0 and all in it: a symlink is in the way" in done.stderr
        assert "restored 4 files" in done.stdout
        assert ((there / "dir0").readlink(), os.listdir(outside)) == (outside, [])
    else:
        assert f"left out {there}/dir0/file0.txt: a directory is in the way" in done.stderr
        assert "restored 5 files" in done.stdout
        assert (there / "dir0" / "file0.txt").is_dir()
    assert describe(there / "dir1") == describe(world.source / "dir1")


def test_a_device_is_no_place_to_restore_to(world):
    world.set_up()
    world.backup()
    assert "into the device" in world.run("restore", "--to", world.directories["d2"] / "x", expect=2).stderr


@pytest.mark.long
def test_before_takes_the_newest_that_ended_in_time_and_says_what_is_lost(world):
    world.set_up()
    world.backup("d1")

    def take_an_hour(label, done, total):
        world.clock.now += 3600 * (label == "copying")

    world.backup("d2", report=take_an_hour)
    times, target = world.backup_times(), world.new_directory()
    during = world.json("restore", "--to", target, "--dry-run", "--before", iso(times["d2"] + 1800))
    assert (during["device"], during["avoidable_loss_s"]) == ("d1", DAY + 1800)
    assert world.json("restore", "--to", target, "--dry-run", "--before", "10 days ago")["device"] == "d2"
    assert not target.exists()
    assert (
        "the oldest is d1" in world.run("restore", "--to", target, "--before", "2001-01-01", expect=1).stderr
    )
    assert "01/02/2026" in world.run("restore", "--to", target, "--before", "01/02/2026", expect=2).stderr


def test_an_absent_device_is_named_with_the_next_candidate(world):
    world.set_up()
    world.fill_devices()
    for name in ("d3", "d2"):
        world.directories[name].rename(world.top / f"{name}-away")
    refusal = world.run("restore", "--to", world.new_directory(), "--before", "yesterday", expect=1).stderr
    assert "cannot read d3" in refusal
    assert "use --device d1" in refusal


@pytest.mark.parametrize("kind", ["local", "rrsync"])
def test_a_damaged_file_is_left_out_and_the_next_candidate_named(world, kind):
    world.set_up(["local", kind])
    os.link(world.source / "dir0" / "file0.txt", world.source / "twin")
    world.fill_devices()
    rewrite_keeping_size_and_time(world.stored("d2") / "twin")
    (world.stored("d2") / "planted").touch()
    done = world.run("restore", "--to", target := world.new_directory(), expect=1)
    assert "2 damaged entries" in done.stderr
    assert "use --device d1" in done.stderr
    assert describe(world.source).keys() - describe(world.source_in(target)).keys() == {
        b"dir0/file0.txt",
        b"twin",
    }
    assert not (world.source_in(target) / "planted").exists()
    world.backup("d2")
    assert world.restored("d2") == describe(world.source)


def test_a_device_that_is_being_read_is_not_overwritten(world):
    world.set_up()
    world.fill_devices()
    job = world.job()
    with open_backup(job, job.device("d1")):
        assert "is being read" in world.attempt("d1").error
    world.backup("d1")


@pytest.mark.long
def test_a_wrong_place_or_an_empty_target_is_explained(world):
    world.set_up()
    world.backup("d1")
    for place in (world.directories["d1"] / "a", world.top / "missing"):
        assert world.run("restore", "--from", place, "--to", world.new_directory(), expect=1).stderr == (
            f"error: there is no backup at {place}\nhint: give the directory that holds backupd.json\n"
        )
    assert "--to is empty" in world.run("restore", "--to", "", expect=2, cwd=world.top).stderr
