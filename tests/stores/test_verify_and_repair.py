"""A shared file is one point of failure: it is read once, blamed on every backup, and mended in all."""

import os
import shutil
import subprocess

import pytest

from scheduler.monitoring.status import build_status
from scheduler.restore.verify import verify_device
from tests.support.kills import check_backups
from tests.support.repositories import WITH_EVERY_ROUTE, restic, snapshots
from tests.support.trees import bytes_read_so_far, describe, rewrite_keeping_size_and_time
from tests.support.world import TRANSPORTS


def make_three(world, kind, *others):
    """The file dir0/file0.txt is shared by the first two backups, under two names."""
    world.set_up([kind, *others], max_backups=5, guard={"enabled": False})
    os.setxattr(world.source / "dir1" / "file1.txt", "user.colour", b"blue")
    copies = {}
    for change in (
        None,
        lambda top: (top / "dir0").rename(top / "moved"),
        lambda top: (top / "moved" / "file0.txt").write_text("new"),
    ):
        if change:
            change(world.source)
        world.backup("d1")
        check_backups(world, "d1", copies)
    return copies


def damage_found(world, *arguments, expect=1):
    (device,) = world.json("verify", "--device", "d1", *arguments, expect=expect)["devices"]
    return {
        (os.path.relpath(found["path"], world.source), found["problem"]): found["backups"]
        for found in device["damage"]
    }


@pytest.mark.long
@pytest.mark.parametrize("kind", TRANSPORTS)
def test_damage_is_blamed_on_the_backups_that_share_the_file_and_mended_in_all(world, kind):
    copies = make_three(world, kind)
    first, second, third = copies
    rewrite_keeping_size_and_time(world.stored("d1") / "moved" / "file3.txt")
    os.removexattr(world.stored("d1") / "dir1" / "file1.txt", "user.colour")
    middle = world.stored("d1", backup_id=second)
    times = (middle / "dir2").stat()
    subprocess.run(
        ["sed", "-i", "s/This/THIS/", middle / "dir2" / "file2.txt"], check=True
    )  # It gets a new inode.
    (middle / "dir2" / "file5.txt").unlink()
    (middle / "dir2" / "planted").touch()
    assert damage_found(world) == {
        ("dir0/file3.txt", "content differs"): [first],
        ("moved/file3.txt", "content differs"): [second, third],
        ("dir1/file1.txt", "its ACL or extended attributes differ"): [first, second, third],
        ("dir2/file2.txt", "content differs"): [second],
        ("dir2/file5.txt", "missing"): [second],
        ("dir2/planted", "not in the manifest"): [second],
    }
    assert "3 backups on d1 have" in build_status(world.job()).summary
    assert damage_found(world, "--repair", expect=0) == {}
    assert not [problem for problem in world.json("status")["problems"] if problem["kind"] == "damage"]
    assert {one: world.restored("d1", backup_id=one) for one in copies} == copies
    assert (world.stored("d1", backup_id=first) / "dir0" / "file3.txt").samefile(
        middle / "moved" / "file3.txt"
    )
    assert (middle / "dir2").stat().st_mode == times.st_mode
    assert world.backup("d1").copied_files == 0


@pytest.mark.parametrize("kind", ["local", *WITH_EVERY_ROUTE])
def test_a_file_that_the_source_no_longer_has_is_mended_from_another_device(world, kind):
    world.set_up([kind, "daemon"], max_backups=5, guard={"enabled": False})
    (world.source / "dir0" / "file0.txt").write_bytes(os.urandom(100_000))
    expected = describe(world.source)
    for device in ("d1", "d2"):
        world.backup(device)
    shutil.rmtree(world.source / "dir0")
    if world.repositories:  # The largest pack has all six files.
        max(world.directories["d1"].glob("data/*/*"), key=lambda path: path.stat().st_size).unlink()
        restic(world.directories["d1"], "rebuild-index")  # Otherwise restic retries for most of a minute.
    else:
        shutil.rmtree(world.stored("d1") / "dir0")
    (device,) = world.json("verify", "--device", "d1", "--repair")["devices"]
    assert len(device["repaired"]) == (6 if world.repositories else 3)
    assert world.restored("d1") == expected


@pytest.mark.long
def test_what_cannot_be_mended_stays_reported_until_its_backups_are_forgotten(world):
    first, second, _ = make_three(world, "local")
    rewrite_keeping_size_and_time(world.stored("d1", backup_id=first) / "dir0" / "file0.txt")
    told = world.run("verify", "--repair", expect=1).stdout
    assert f"spoils {first}" in told
    assert "no sound copy was found" in told
    world.backup()
    assert world.run("list").stdout.count("DAMAGED") == 2
    world.run("forget", "--yes", first, second)
    assert "damage" not in [problem["kind"] for problem in world.json("status")["problems"]]


@pytest.mark.long
@pytest.mark.parametrize("command", ["restore", "verify"])
def test_damage_met_in_one_backup_is_known_of_all_and_never_shared_again(world, command):
    first, *_ = make_three(world, "local")
    rewrite_keeping_size_and_time(world.stored("d1") / "dir2" / "file2.txt")
    world.run(
        command, "--backup", first, *(["--to", world.new_directory()] * (command == "restore")), expect=1
    )
    assert [backup["damaged_entries"] for backup in world.json("list")["backups"]] == [1, 1, 1]
    world.run("forget", "--yes", first)
    assert world.backup().copied_files == 1
    assert world.restored("d1") == describe(world.source)


def test_a_restore_recommends_no_backup_that_shares_the_bad_file(world):
    make_three(world, "local")
    rewrite_keeping_size_and_time(world.stored("d1") / "dir2" / "file2.txt")
    assert world.json("restore", "--to", world.new_directory(), expect=1)["next_backup"] is None


@pytest.mark.long
def test_a_damaged_manifest_is_mended_from_the_cache(world):
    make_three(world, "local")
    (world.directories["d1"] / "b" / "manifest.zst").write_bytes(b"")
    world.run("verify", expect=1)
    world.run("verify", "--repair")
    world.run("verify", "--from", world.directories["d1"])


def test_a_shared_file_is_read_once(world):
    world.set_up(["local"], max_backups=5)
    (world.source / "large").write_bytes(os.urandom(20_000_000))
    for _ in range(5):
        world.backup()
    before, job = bytes_read_so_far(), world.job()
    assert verify_device(job, job.device("d1"))[0].succeeded
    assert 20_000_000 < bytes_read_so_far() - before < 30_000_000


def run_without_privilege(world, *arguments):
    as_user = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    return subprocess.run(
        [*as_user, world.command, *arguments], env=world.env, capture_output=True, text=True
    )


@pytest.mark.parametrize("command", ["restore", "verify"])
def test_a_file_that_cannot_be_read_spoils_every_backup_that_shares_it(world, command):
    first, *_ = make_three(world, "local")
    (world.stored("d1") / "dir2" / "file2.txt").chmod(0)
    target = ["--to", world.new_directory()] * (command == "restore")
    assert run_without_privilege(world, command, "--backup", first, *target).returncode == 1
    assert [backup["damaged_entries"] for backup in world.json("list")["backups"]] == [1, 1, 1]


def test_lost_attributes_spoil_every_backup_that_shares_the_file(world):
    first, *_ = make_three(world, "local")
    os.removexattr(world.stored("d1") / "dir1" / "file1.txt", "user.colour")
    world.run("verify", "--backup", first, expect=1)
    assert [backup["damaged_entries"] for backup in world.json("list")["backups"]] == [1, 1, 1]


@pytest.mark.parametrize("kind", TRANSPORTS)
def test_a_repair_leaves_the_directories_as_they_were(world, kind):
    world.set_up([kind], max_backups=5)
    os.setxattr(world.source / "dir0", "user.colour", b"red")
    (world.source / "dir0").chmod(0o555)
    expected, ids = (world.source / "dir0").stat(), [world.backup().backup for _ in range(2)]
    rewrite_keeping_size_and_time(world.stored("d1") / "dir0" / "file0.txt")
    assert (done := run_without_privilege(world, "verify", "--repair")).returncode == 0, done.stdout
    for backup_id in ids:
        found = (world.stored("d1", backup_id=backup_id) / "dir0").stat()
        assert (found.st_mode, int(found.st_mtime)) == (expected.st_mode, int(expected.st_mtime))
        assert world.restored("d1", backup_id=backup_id) == describe(world.source)


@pytest.mark.long
def test_more_damage_than_can_be_listed_is_mended_by_one_command(world):
    world.set_up(["local"], max_backups=5)
    for number in range(10_050):
        (world.source / "dir0" / str(number)).symlink_to("nowhere")
    world.backup()
    shutil.rmtree(world.stored("d1") / "dir0")
    assert len(world.json("verify", "--repair")["devices"][0]["repaired"]) == 10_053


@pytest.mark.parametrize("kind", ["local", "daemon", *WITH_EVERY_ROUTE])
def test_a_backup_that_was_deleted_by_hand_is_flagged_and_goes_before_any_sound_one(world, kind):
    world.set_up([kind], max_backups=4)
    ids = [world.backup().backup for _ in range(3)]
    directory, name = world.directories["d1"], world.listed("d1")[ids[0]]["tree"]
    if world.repositories:
        restic(directory, "forget", snapshots(directory, "files")[name]["id"])
    else:
        shutil.rmtree(directory / name)
    assert world.backup().copied_files == 0
    assert f"the backup {ids[0]} on d1 has" in build_status(world.job()).summary
    run = world.backup()
    assert (run.dropped, run.copied_files) == ((ids[0],), 0)
