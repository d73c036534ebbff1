"""Inode numbers that collide, names that do not fit, FUSE, other users' symlinks and missing privileges."""

import os
import subprocess

import pytest

from tests.support.trees import describe, fill_awkward, fill_plain
from tests.support.world import BACKUPD

LONG_NAME = "я" * 140  # NTFS holds 255 letters, and most filesystems 255 bytes.


def contents(top):
    return {path.relative_to(top): path.read_bytes() for path in top.rglob("*") if path.is_file()}


@pytest.mark.parametrize("way", ["local", "ssh", "pull"])
def test_files_that_show_one_inode_number_stay_apart(world, mounts, way):
    """Each tmpfs numbers its inodes from the start, and FUSE shows them all on one device."""
    if way == "pull":
        world.move_source_behind("ssh")
    users = ("ann", "bob", "robert")
    for user in users:
        home = mounts.tmpfs(world.top / "real" / user)
        (home / "thesis").write_text(f"by {user}")
        os.link(home / "thesis", home / "copy")
    mounts.fuse_view(world.top / "real", world.source, "-o", "attr_timeout=0")
    if len({(world.source / user / "thesis").stat().st_ino for user in users}) > 1:
        pytest.skip("needs a tmpfs with inode numbers of its own, as in Linux 5.9")
    world.set_up(["ssh" if way == "ssh" else "local"], fill=None, max_backups=3, guard={"enabled": False})
    for edition in range(2):
        assert not world.backup("d1").degraded
        stored = world.stored("d1")
        for user in users:
            assert describe(stored / user) == describe(world.top / "real" / user)
        for user in users:
            (world.top / "real" / user / "thesis").write_text(f"edition {edition} by {user}")
    world.run("verify")


def test_a_fuse_device_that_makes_hard_links_shares_and_keeps_them(world, mounts):
    (world.top / "real").mkdir()
    world.add_device(directory=mounts.fuse_view(world.top / "real", world.top / "disk") / "backup")
    world.set_up([], max_backups=2)
    assert world.marker("d1")["abilities"]["keeps"]["hard_links"]
    world.backup("d1")
    assert world.backup("d1").copied_files == 0
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("way", ["local", "daemon", "pull"])
def test_a_name_that_is_too_long_costs_that_entry_alone(world, mounts, way):
    if way == "pull":
        world.move_source_behind("ssh")
    mounts.new_ntfs(world.top / "ntfs.img", world.source)
    world.set_up(["daemon" if way == "daemon" else "local"], max_backups=2)
    expected = contents(world.source)
    (long_file := world.source / "dir0" / f"{LONG_NAME}.pdf").write_text("too long")
    (long_directory := world.source / LONG_NAME).mkdir()
    (long_directory / "inside").write_text("below a name that is too long")
    for _ in range(2):
        run = world.backup("d1")
        (warning,) = (warning for warning in run.warnings if warning.startswith("2 paths left out"))
        assert all(f"{path} (the name is too long" in warning for path in (long_file, long_directory))
        assert run.degraded
        assert contents(world.stored("d1")) == expected


def test_a_device_that_holds_long_names_gets_them(world, mounts):
    mounts.new_ntfs(world.top / "source.img", world.source)
    disk = mounts.new_ntfs(world.top / "disk.img", world.top / "disk")
    world.add_device(directory=disk / "backup", overwrite="in-place")
    world.set_up(["local"])
    (world.source / LONG_NAME).write_text("fits")
    world.backup("d1")
    assert (world.stored("d1") / LONG_NAME).read_text() == "fits"


@pytest.mark.parametrize("kind", ["local", "ssh"])
def test_a_source_behind_another_users_symlink_is_backed_up_again(world, needs_root, kind):
    (real := world.top / "data").mkdir()
    fill_awkward(real)
    world.source = world.top / "Documents"
    world.source.symlink_to(real)
    os.lchown(world.source, 1234, 1234)
    world.set_up([kind], fill=None, sources=[str(world.source)], max_backups=2)
    world.backup("d1")
    fill_plain(real / "new", 600)
    (real / "linked").write_text("changed")
    assert world.backup("d1").warnings == ()
    assert world.restored("d1") == describe(real)


def test_root_that_may_not_enter_others_directories_is_told_so(world, needs_root):
    fill_plain(world.source)
    world.add_device(max_backups=2)
    world.configure()
    argv = ["setpriv", "--bounding-set=-dac_override,-dac_read_search", BACKUPD, "init"]
    done = subprocess.run(argv, env=world.env, capture_output=True, text=True)
    assert done.returncode == 1
    assert "CAP_DAC_OVERRIDE" in done.stdout
    assert "it has passed no trial run" in world.run("check").stdout
    world.run("init")


@pytest.mark.long
def test_a_user_backs_up_read_only_directories_that_have_attributes(world):
    as_user = ["unshare", "--map-user=1000", "--map-group=1000"] if os.geteuid() == 0 else []
    if subprocess.run([*as_user, "true"], capture_output=True).returncode != 0:
        pytest.skip("needs user namespaces")
    (inner := world.source / "sealed" / "inner").mkdir(parents=True)
    (inner / "file").touch()
    for directory in (inner, inner.parent):
        os.setxattr(directory, "user.colour", b"red")
        directory.chmod(0o555)
    world.set_up(["local", "local"])
    for number in range(3):
        (inner / "file").write_text(str(number))
        subprocess.run([*as_user, world.command, "backup", "--device", "d1"], env=world.env, check=True)
        assert describe(world.stored("d1")) == describe(world.source)
