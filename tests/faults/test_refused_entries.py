"""An entry that the device will not take, or will not let go, costs that entry alone."""

import os
import resource
import shutil
import subprocess

import pytest

from tests.support.servers import running_servers
from tests.support.trees import describe
from tests.support.world import World


def assert_only_these_are_left_out(world, warnings, cause, *names):
    (warning,) = (one for one in warnings if "cannot hold the name or the file" in one)
    assert f"{world.source}/{names[0]} ({cause}" in warning
    assert world.restored("d1").keys() == describe(world.source).keys() - set(map(os.fsencode, names))


def test_files_that_are_too_large(world):
    world.set_up(["local"], max_backups=3)
    for name, size in (("large", 3_000_000), ("a-larger", 4_000_000), ("zz-small", 100_000)):
        (world.source / name).write_bytes(bytes([1]) * size)
    for _ in range(2):  # The first backup recurses, and the second sends a list.
        world.run("backup", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000,) * 2))
        (run,) = world.job().state.runs(1)
        assert_only_these_are_left_out(world, run.warnings, "too large", "large", "a-larger")


def test_a_file_that_outgrows_the_limit_in_mid_run_takes_no_other_with_it(world):
    world.set_up(["local"], max_backups=3)
    (growing := world.source / "a-download").write_text("begun")
    grow = f'case "$*" in *--chmod*) truncate -s 3M {growing}; ulimit -f 1000;; esac'
    world.put_on_path("rsync", f'{grow}; exec {shutil.which("rsync")} "$@"')
    world.run("backup")
    assert world.restored("d1").keys() == describe(world.source).keys() - {b"a-download"}


def test_names_that_ntfs_reserves(world, mounts):
    disk = mounts.new_ntfs(world.top / "ntfs.img", world.top / "ntfs", "no_detach,windows_names")
    world.add_device(directory=disk / "backup")
    world.set_up([], max_backups=3)
    (world.source / "aux.c").write_text("a file")
    (world.source / "con").mkdir()
    (world.source / "con" / "inside").write_text("below a directory")
    for _ in range(2):
        warnings = world.backup("d1").warnings
        assert_only_these_are_left_out(world, warnings, "Invalid argument", "aux.c", "con", "con/inside")


def test_a_symlink_whose_target_is_longer_than_a_block(world, mounts):
    world.add_device(directory=mounts.new_ext4(world.top / "disk.img", world.top / "disk", "16M") / "backup")
    world.set_up([], max_backups=3)
    (world.source / "link").symlink_to("a/" * 600)
    assert_only_these_are_left_out(world, world.backup("d1").warnings, "File name too long", "link")


@pytest.mark.long
def test_a_name_that_the_daemon_excludes(tmp_path):
    with running_servers() as servers:
        servers.install(module_settings="exclude = Thumbs.db")
        world = World(tmp_path.resolve(), lambda: servers).set_up(["daemon"], max_backups=3)
        (world.source / "Thumbs.db").write_text("pictures")
        for _ in range(2):
            assert_only_these_are_left_out(world, world.backup("d1").warnings, "a filter", "Thumbs.db")


def test_an_immutable_file_in_a_displaced_tree(world, mounts):
    world.add_device(directory=mounts.new_ext4(world.top / "disk.img", world.top / "disk") / "backup")
    world.set_up(["local"])
    (doomed := world.source / "doomed").write_text("only in the first backup")
    world.backup("d1")
    if subprocess.run(["chattr", "+i", world.stored("d1") / "doomed"]).returncode:
        pytest.skip("needs the right to make a file immutable")
    doomed.unlink()
    world.backup("d1")
    assert "holds no backup, but takes room" in world.backup("d1").warnings[0]
    assert world.restored("d1") == describe(world.source)
