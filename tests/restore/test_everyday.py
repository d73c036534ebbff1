"""Getting one file or folder back on an ordinary day, each time with one command."""

import os
import shutil
import time
from datetime import date, datetime

import pytest

from tests.support.trees import describe, fill_plain, rewrite_keeping_size_and_time
from tests.support.world import DAY


@pytest.fixture
def ten_days(world):
    """A diary is rewritten daily, and dir1 is deleted on the sixth day. Returns the ids by day."""
    world.clock.now = datetime.now().replace(hour=12).timestamp() - 11 * DAY
    world.set_up(["local"], max_backups=30, guard={"enabled": False})
    ids = {}
    for day in range(10):
        today = date.fromtimestamp(world.clock.now + DAY)
        (world.source / "diary").write_text(f"{today}\n")
        if day == 5:
            world.lost = describe(world.source / "dir1")
            shutil.rmtree(world.source / "dir1")
        ids[today] = world.backup().backup
    return ids


@pytest.mark.long
def test_a_deleted_folder_is_found_and_put_back_and_an_old_version_is_read(world, ten_days):
    ids = list(ten_days.values())
    (match,) = world.json("find", "DIR1")["matches"]
    assert (match["path"], match["deleted"], match["backups"]) == (f"{world.source}/dir1", True, ids[:5])
    assert f"deleted  {world.source}/dir1/file1.txt" in world.run("find", "--deleted", "dir1/*.txt").stdout
    world.run("find", "--deleted", "diary", expect=1)

    assert ids[4] in world.run("restore", "--in-place", "dir1", cwd=world.source).stdout
    assert describe(world.source / "dir1") == world.lost

    tuesday = max(day for day in ten_days if day.weekday() == 1 and day < date.today())
    assert world.run("cat", "--on", "tuesday", "diary", cwd=world.source).stdout == f"{tuesday}\n"
    assert world.json("ls", "--on", "Tue")["backup"] == ten_days[tuesday]


@pytest.mark.long
def test_in_place_touches_only_what_differs_and_asks_only_about_other_content(world):
    world.set_up().backup()
    expected, file = describe(world.source), world.source / "dir0" / "file0.txt"
    untouched = (world.source / "dir2" / "file2.txt").stat()
    (world.source / "dir1" / "file1.txt").unlink()
    (world.source / "dir0" / "file3.txt").chmod(0o600)
    done = world.json("restore", "--in-place", world.source)
    assert (done["files"], done["identical"] > 0) == (1, True)
    assert world.json("restore", "--in-place", world.source)["files"] == 0

    rewrite_keeping_size_and_time(file)
    refusal = world.run("restore", "--in-place", world.source, expect=1).stderr
    assert f"1 file with other content would be overwritten, such as {file}" in refusal
    told = world.run("restore", "--in-place", "--overwrite", "--dry-run", world.source).stdout
    assert f"overwrite {file}\n" in told
    assert world.json("restore", "--in-place", "--overwrite", world.source)["overwritten"] == 2
    files = [path for path in expected if path.endswith(b".txt")]
    assert [describe(world.source)[path] for path in files] == [expected[path] for path in files]
    assert (world.source / "dir2" / "file2.txt").stat().st_ctime_ns == untouched.st_ctime_ns


@pytest.mark.long
def test_the_user_is_told_where_a_copy_lies_and_when_there_is_nothing_to_do(world):
    world.set_up().backup()
    file, target = world.source / "dir0" / "file0.txt", world.new_directory()
    assert f" to {target}{file}\n" in world.run("restore", "--to", target, file).stdout
    assert world.run("restore", "--in-place", file.parent).stdout.startswith("nothing to restore")
    assert world.run("find", "./file0.txt", cwd=file.parent).stdout.endswith(f" {file}\n")
    assert world.run_in_terminal("ls", file)[0] == f"{file.parent}/"


def test_in_place_copes_with_many_scattered_gaps(world):
    world.set_up(fill=lambda top: fill_plain(top, 500)).backup()
    files = sorted(world.source.glob("*/*.txt"))
    contents = [file.read_bytes() for file in files]
    for file in files[::2]:
        file.unlink()
    assert world.json("restore", "--in-place", "/")["files"] == len(files[::2]) > 200
    assert [file.read_bytes() for file in files] == contents


def test_a_relative_path_is_understood_below_a_symlink(world):
    fill_plain(real := world.top / "var" / "home" / "ann")
    (world.top / "home").symlink_to("var/home")
    world.set_up(fill=None, sources=[str(world.top / "home" / "ann")]).backup()
    expected = describe(real / "dir0")
    shutil.rmtree(real / "dir0")
    world.run("restore", "--in-place", "dir0", cwd=real)
    assert describe(real / "dir0") == expected


@pytest.mark.long
def test_cat_prints_nothing_that_is_not_the_file(world):
    world.set_up(["local"], max_backups=3).backup()
    assert "not a regular file" in world.run("cat", world.source / "dir0", expect=1).stderr
    assert "no backup holds" in world.run("cat", world.source / "nothing", expect=1).stderr
    rewrite_keeping_size_and_time(world.stored("d1") / "dir0" / "file0.txt")
    done = world.run("cat", world.source / "dir0" / "file0.txt", expect=1)
    assert (done.stdout, "content differs" in done.stderr) == ("", True)


def test_a_backup_on_an_unplugged_disk_asks_for_that_disk(world):
    world.set_up().backup("d2")
    world.directories["d2"].rename(world.top / "drawer")
    assert "hint: attach d2" in world.run("restore", "--in-place", world.source, expect=1).stderr


@pytest.mark.long
def test_ls_and_find_take_wildcards_and_also_names_that_hold_them(world):
    world.set_up()
    (odd := world.source / "notes [old].txt").touch()
    world.backup()
    listed = [entry["path"] for entry in world.json("ls", world.source / "dir[01]" / "file?.txt")["entries"]]
    assert listed == sorted(map(str, world.source.glob("dir[01]/file?.txt")))
    assert [entry["path"] for entry in world.json("ls", odd)["entries"]] == [str(odd)]
    assert [match["path"] for match in world.json("find", odd.name)["matches"]] == [str(odd)]


def test_du_names_what_is_large_and_what_grew(world):
    world.set_up(["local"], max_backups=3)
    (world.source / "dir0" / "large").write_bytes(os.urandom(900_000))
    world.backup()
    (world.source / "dir2" / "new").write_bytes(os.urandom(50_000))
    world.backup()
    total, largest, *_ = world.json("du")["entries"]
    assert total["size"] == sum(file.stat().st_size for file in world.source.rglob("*") if file.is_file())
    assert (largest["path"], largest["growth"]) == (f"{world.source}/dir0", 0)
    lines = world.run("du", "--grown", "--depth", "2").stdout.splitlines()
    assert lines[3].split(maxsplit=2)[2] == f"+50.0 kB  {world.source}/dir2/new"


@pytest.mark.long
def test_several_read_only_disks_are_read_together_without_a_config(world, mounts):
    world.clock.now = time.time() - 9 * DAY
    world.set_up(["local", "local"], max_backups=3)
    clean = [world.backup(device).backup for device in ("d1", "d2")][-1]
    (world.source / "intruder").touch()
    infected = world.backup("d1").backup
    world.config_path.unlink()
    shutil.rmtree(world.state_dir)
    disks = []
    for directory in world.directories.values():
        disks += ["--from", mounts.read_only(directory, world.top / f"read-only-{directory.name}")]
    assert len(world.json("list", *disks)["backups"]) == 3
    assert len(world.json("versions", *disks, world.source / "intruder")["versions"]) == 3
    changes = world.json("diff", *disks, clean, infected)["changes"]
    assert changes == [{"path": f"{world.source}/intruder", "change": "added"}]
    assert (
        world.json("bisect", *disks, "--test", f"test ! -e .{world.source}/intruder")["newest_clean_backup"]
        == clean
    )
    world.run("restore", *disks, "--backup", clean, "--to", target := world.new_directory())
    assert not (world.source_in(target) / "intruder").exists()
