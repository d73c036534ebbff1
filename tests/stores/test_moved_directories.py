"""A local device renames moved directories in its spare, and makes plain ones without rsync."""

import os
import random
import shutil
import subprocess
from contextlib import suppress

import pytest

from tests.support.kills import check_backups
from tests.support.trees import describe


def fill_nested(top):
    for path in ("a/b/c", "a/d", "e/f", "g"):
        (top / path).mkdir(parents=True)
        (top / path / "file").write_text(path)
    (top / "empty").mkdir(0o750)
    os.setxattr(top / "a" / "d", "user.colour", b"blue")
    subprocess.run(["setfacl", "-m", "d:u:1234:rx", top / "e"], check=True)


@pytest.fixture
def back_up(world):
    """It checks every listed backup. The device is full, and has a spare."""
    world.set_up(["local"], fill_nested, max_backups=2, guard={"enabled": False})
    copies = {}

    def back_up():
        assert world.backup("d1").warnings == ()
        check_backups(world, "d1", copies)

    for _ in range(3):
        back_up()
    return back_up


def test_a_moved_directory_is_renamed_in_the_spare_and_in_the_displaced_tree(world, back_up):
    opened = [os.open(path, os.O_RDONLY) for path in world.directories["d1"].glob("*/files/**/a/b/c")]
    (world.source / "new" / "er").mkdir(parents=True)
    (world.source / "a").rename(world.source / "new" / "er" / "moved")
    back_up()
    now_at = [os.readlink(f"/proc/self/fd/{fd}").rpartition("/source/")[2] for fd in opened]
    for fd in opened:
        os.close(fd)
    assert sorted(now_at) == ["a/b/c", "new/er/moved/b/c", "new/er/moved/b/c"]
    shutil.rmtree(world.source / "new")
    back_up()


def test_several_directories_move_into_one_that_has_other_entries(world, back_up):
    for name in ("a", "empty", "g"):
        (world.source / name).rename(world.source / "e" / name)
    for _ in range(2):
        back_up()


def test_a_new_directory_leaves_the_time_of_a_parent_that_rsync_has_set(world, back_up):
    (world.source / "g" / "new directory").mkdir()
    (world.source / "g" / "new file").touch()
    os.utime(world.source / "g", (1_000_000_000, 1_000_000_000))
    back_up()


def move_something(top, chance):
    directories = sorted(path for path in top.rglob("*") if path.is_dir() and not path.is_symlink())
    old, new = chance.choice(directories), chance.choice([top, *directories]) / chance.choice("abcdefg")
    with suppress(OSError):  # Not every random move is possible.
        if chance.random() < 0.3:
            new = new / "deeper"
            new.parent.mkdir()
        if not new.is_dir():
            new.unlink(missing_ok=True)
        old.rename(new)
        chance.choice([old.mkdir, old.touch, lambda: old.symlink_to(new), lambda: new.chmod(0o711)])()


@pytest.mark.parametrize("seed", [0, pytest.param(4, marks=pytest.mark.long)])
def test_any_moves_leave_every_backup_exact(world, back_up, seed):
    chance, trees = random.Random(seed), set()
    for _ in range(6):
        for _ in range(4):
            move_something(world.source, chance)
        trees.add(frozenset(describe(world.source)))
        back_up()
    assert len(trees) > 3
