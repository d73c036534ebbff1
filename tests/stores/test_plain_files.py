"""A long list of ordinary files goes onto a local disk without rsync, and the tree shows no difference."""

import os
import shutil
import subprocess
from itertools import count

import pytest

from tests.support.kills import check_backups, crash_at_step
from tests.support.servers import IS_ROOT
from tests.support.steps import once_at
from tests.support.trees import describe, edit_awkward, fill_awkward, fill_plain

NO_GUARD = {"guard": {"enabled": False}}


def test_they_need_no_rsync_and_their_hashes_are_those_that_rsync_finds(world):
    world.set_up(["local"], max_backups=2)
    world.run("backup")
    fill_plain(world.source / "many", 100)
    (world.source / "many" / "dir0" / "file0.txt").chmod(0o751)
    if IS_ROOT:
        os.chown(world.source / "many" / "dir1" / "file1.txt", 1234, 5678)
    unwilling = world.put_on_path("rsync", f'exec {shutil.which("rsync")} "--exclude=*.txt" "$@"')
    assert world.json("backup", "--device", "d1")["copied_files"] == 100
    unwilling.unlink()
    assert describe(world.stored("d1")) == describe(world.source)
    world.run("verify")


def test_beside_awkward_ones_every_generation_stays_exact(world):
    world.set_up(["local"], max_backups=2, **NO_GUARD)
    world.backup("d1")
    copies = {}
    for number, change in enumerate((fill_awkward, edit_awkward, lambda top: None)):
        change(world.source)
        fill_plain(world.source / "many", 70 + number)
        os.utime(world.source / "many" / "dir0" / "file0.txt", (0, 10_400_000_000 * (number == 1)))
        copies[world.backup("d1").backup] = describe(world.source)
        for backup_id in world.listed("d1").keys() & copies.keys():
            assert describe(world.stored("d1", backup_id=backup_id)) == copies[backup_id]
    assert (world.stored("d1") / "sparse").stat().st_blocks < 100
    assert world.restored("d1") == describe(world.source)


def test_a_directory_dated_beyond_2262_keeps_its_time_in_the_tree(world):
    world.set_up(["local"], max_backups=2, **NO_GUARD)
    world.backup("d1")
    for number in range(3):
        fill_plain(world.source / "many", 70 + number)
        os.utime(world.source / "many", (0, 10_400_000_000))
        world.backup("d1")
        assert describe(world.stored("d1")) == describe(world.source)


@pytest.mark.long
def test_a_kill_among_them_leaves_the_old_backups_or_the_new(world):
    world.set_up(["local"], max_backups=5, **NO_GUARD)
    world.backup("d1")
    copies, parts_left = {}, []
    check_backups(world, "d1", copies)
    for number in range(4):
        fill_plain(world.source / f"many{number}", 70)
    for step in count(1, 4):
        has_died = crash_at_step(world, "d1", step)
        parts_left.append(len(list(world.directories["d1"].glob("*/files/**/many?/*/*.txt"))))
        check_backups(world, "d1", copies)
        if not has_died or len(copies) > 1:
            break
    assert any(0 < files < 280 for files in parts_left)
    assert len(copies) == 2


def test_they_take_on_no_acl_from_their_directory(world):
    fill_plain(world.source, 70)
    subprocess.run(["setfacl", "-d", "-m", "u:1234:r", world.source / "dir0"], check=True)
    world.set_up(["local", "local"], None, **NO_GUARD)
    for _ in range(3):  # The third fills the spare, whose directory has its default ACL already.
        fill_plain(world.source, 70)
        world.backup("d1")
    assert describe(world.stored("d1")) == describe(world.source)


def test_one_that_changes_or_is_swapped_after_the_scan_is_stored_as_it_then_is(world):
    world.set_up(["local"], max_backups=2, **NO_GUARD)
    world.backup("d1")
    fill_plain(world.source, 70)
    grown, gone, piped = (world.source / "dir0" / f"file{number}.txt" for number in (0, 3, 6))

    def meddle():
        grown.write_text("longer than it was" * 100)
        gone.unlink()
        piped.unlink()
        os.mkfifo(piped)

    run = world.backup("d1", report=once_at("copying", meddle))
    restored, now = world.restored("d1"), describe(world.source)
    assert now.keys() - restored.keys() == {b"dir0/file6.txt"}
    assert restored[b"dir0/file0.txt"] == now[b"dir0/file0.txt"]
    assert any("file3.txt" in warning for warning in run.warnings)


def test_a_disk_that_fills_meanwhile_is_named_and_keeps_its_backup(world, mounts):
    disk = mounts.tmpfs(world.top / "disk", "2m")
    world.add_device(directory=disk / "backup")
    world.set_up([], max_backups=2, **NO_GUARD)
    world.backup("d1")
    before = describe(world.source)
    fill_plain(world.source / "many", 200)

    def take_the_room():
        found = os.statvfs(disk)
        (disk / "other").write_bytes(bytes((found.f_bavail - 50) * found.f_frsize))

    assert "d1 is full" in world.attempt("d1", report=once_at("copying", take_the_room)).error
    assert world.restored("d1") == before
