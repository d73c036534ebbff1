"""Filesystems that go away from under a source, a pulled source or a device."""

import os
import resource

import pytest

from scheduler.monitoring.checkup import check_job
from tests.faults.test_false_calm import in_namespace, problems
from tests.support.trees import describe, fill_plain, rewrite_keeping_size_and_time

LONG_AGO = (1_700_000_000, 1_700_000_000)


def test_a_missing_mount_is_awaited_whatever_it_leaves_behind(world, mounts):
    world.set_up(["local"], max_backups=9)
    stray, removed, bound = places = [world.source / name for name in ("stray", "removed", "bound")]
    (other := world.top / "other").mkdir()
    for place in (mounts.tmpfs(stray), mounts.tmpfs(removed), mounts.bind(other, bound)):
        (place / "inside").touch()
    world.backup()
    for place in places:
        mounts.unmount(place)
    removed.rmdir()
    (stray / "NOT_MOUNTED").touch()
    for _ in range(2):
        world.backup()
        assert f"3 paths no longer mounted: {bound}, {removed}, {stray};" in problems(world)["incomplete"]
    mounts.bind(other, bound)
    world.configure(exclude=["removed"])
    assert world.backup().warnings[0] == f"1 path no longer mounted: {stray}"
    world.backup(allow_empty=True)
    assert world.backup().warnings == ()


def test_a_mount_that_a_pulled_source_lacks_is_awaited_but_an_emptied_directory_is_not(world, mounts):
    world.move_source_behind("daemon")
    (disk := world.source / "disk").mkdir()
    os.utime(disk, LONG_AGO)
    (mounts.tmpfs(disk) / "inside").touch()
    (world.source / "spool").mkdir()
    (world.source / "spool" / "letter").touch()
    world.set_up(["local"], max_backups=9).backup()
    mounts.unmount(disk)
    (world.source / "spool" / "letter").unlink()
    for _ in range(2):
        assert world.backup().warnings[0] == f"1 path no longer mounted: {disk}"
    (mounts.tmpfs(disk) / "inside").touch()
    assert world.backup().warnings == ()


def test_the_old_copy_of_a_file_that_vanishes_during_a_pull_is_not_stored(world, request):
    world.move_source_behind("ssh")
    world.settings["sources"][0]["checksum"] = False
    (doomed := world.source / "zz").write_text("old")
    world.set_up(["local"], max_backups=9).backup()
    doomed.write_text("newer")
    (world.source / "big").write_bytes(os.urandom(3_000_000))
    # In the midst of `big`, the far end has listed `zz` and has not yet opened it.
    request.addfinalizer(world.servers.install)
    world.servers.wrap_rsync(f'$rsync "$@" | {{ dd bs=512 count=400 status=none; rm -f {doomed}; cat; }}')
    assert world.backup().outcome == "ok"
    assert not doomed.exists()
    assert sorted(os.listdir(world.stored("d1"))) == sorted(os.listdir(world.source))


def test_a_file_that_is_too_large_for_the_mirror_costs_that_file_alone(world):
    world.move_source_behind("daemon")
    (big := world.source / "big[1]").write_text("small at first")
    world.set_up(["local"], max_backups=9).backup()
    big.write_bytes(b"x" * 3_000_000)
    done = world.run(
        "backup", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 21, 1 << 21))
    )
    assert f"{big} (too large for the state directory)" in done.stderr
    assert set(os.listdir(world.source)) - set(os.listdir(world.stored("d1"))) == {big.name}


def test_a_pulled_tree_that_is_deeper_than_any_path_costs_that_tree_alone(world):
    world.move_source_behind("daemon")
    world.set_up(["local"], max_backups=9)
    parent = os.open(world.source, os.O_RDONLY)
    for _ in range(25):
        os.close(os.open("f" * 200, os.O_CREAT, dir_fd=parent))
        os.mkdir("d" * 200, dir_fd=parent)
        child = os.open("d" * 200, os.O_RDONLY, dir_fd=parent)
        os.close(parent)
        parent = child
    os.close(parent)
    for _ in range(2):
        assert any("nested too deeply" in warning for warning in world.backup().warnings)
    assert describe(world.stored("d1") / "dir0") == describe(world.source / "dir0")


def test_a_reformatted_disk_is_told_however_deep_the_device_lies(world, mounts):
    world.add_device(directory=mounts.tmpfs(disk := world.top / "disk") / "backups" / "host")
    (disk / "backups").mkdir()
    world.set_up(["local"], max_backups=3).backup("d1")
    mounts.unmount(disk)
    world.backup()
    assert problems(world) == {}
    mounts.tmpfs(disk)
    world.backup()
    assert "though a disk is mounted" in problems(world)["device"]


@pytest.mark.long
def test_a_far_end_that_lacks_its_backups_is_told_unless_its_disk_comes_and_goes(world):
    world.set_up(["daemon", "local"], max_backups=5).backup("d1")
    world.directories["d1"].rename(away := world.directories["d1"].with_suffix(".away"))
    world.backup()
    assert "though its host answers" in problems(world)["device"]
    assert any("though its host answers" in found.message for found in check_job(world.job()))
    world.settings["devices"][0]["max_absence"] = "30d"
    world.configure()
    world.backup()
    assert problems(world) == {}
    away.rename(world.directories["d1"])
    world.backup("d1")


def test_init_refuses_any_place_in_mnt_that_has_no_disk(world, mounts):
    places = ["/mnt/disks/a", "/mnt/usb/backup", "/mnt/absent/backup", "/mnt/real/backup"]
    world.configure(devices=places, max_backups=3)
    preparation = "mount -t tmpfs none /mnt; mkdir -p /mnt/disks/a /mnt/usb/backup /mnt/real"
    done = in_namespace(world, f'{preparation}; mount -t tmpfs none /mnt/real; "$0" init')
    assert done.stdout.count("refused: no disk is mounted") == 3, done.stdout + done.stderr
    assert "/mnt/real/backup: claimed" in done.stdout


@pytest.mark.parametrize("mtime_ns", [0, 1_700_000_000_123_456_789])
def test_a_ctime_that_is_zero_or_a_fine_copy_of_the_mtime_is_not_trusted(world, mounts, mtime_ns):
    fill_plain(real := world.top / "real")
    os.utime(path := real / "dir0" / "file0.txt", ns=(mtime_ns, mtime_ns))
    mounts.fuse_view(real, world.source, "--ctime-from-mtime", "-o", "attr_timeout=0")
    world.set_up(["local"], fill=None, max_backups=3).backup()
    rewrite_keeping_size_and_time(path)
    run = world.backup()
    assert (run.copied_files, run.warnings) == (1, ())
    assert (world.stored("d1") / "dir0" / "file0.txt").read_bytes() == path.read_bytes()
