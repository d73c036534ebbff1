"""One suite for every way that data travels: to each kind of device, and from each kind of pulled source."""

import os
import re
import uuid
from pathlib import Path

import pytest

from scheduler.restore.verify import verify_device
from tests.support.repositories import ON_RESTIC, WITH_EVERY_ROUTE
from tests.support.servers import IS_ROOT
from tests.support.steps import once_at
from tests.support.trees import (
    describe,
    edit_awkward,
    fill_awkward,
    fill_plain,
    rewrite_keeping_size_and_time,
)
from tests.support.waiting import processes_naming


def inodes(top):
    return {path.relative_to(top): path.lstat().st_ino for path in top.rglob("*") if not path.is_dir()}


@pytest.mark.also_on("ssh", "rrsync", "pull-rrsync-ro", "restic-sftp", "restic-s3")
def test_everything_survives_every_generation(world, route):
    world.set_up(route, fill_awkward, guard={"enabled": False})
    for edit in (None, edit_awkward, None, lambda top: (top / "late").write_text("x"), None):
        if edit:
            edit(world.source)
        world.backup("d1")
        assert world.restored("d1") == describe(world.source)
    job = world.job()
    assert verify_device(job, job.device("d1"))[1].listed == []


def test_holes_stay_holes(world, tree_route):
    world.set_up(tree_route, fill_awkward)
    world.backup("d1")
    world.run("restore", "--to", target := world.new_directory())
    for copy in (world.stored("d1") / "sparse", world.source_in(target) / "sparse"):
        assert copy.stat().st_size > 8 << 20
        assert copy.stat().st_blocks * 512 < 1 << 20


@pytest.mark.parametrize("generation", [1, 2])
def test_new_content_with_the_old_size_and_time_is_stored(world, route, generation):
    world.set_up(route)
    for _ in range(generation):
        world.backup("d1")
    rewrite_keeping_size_and_time(world.source / "dir0" / "file0.txt")
    assert world.backup("d1").copied_files == 1
    assert world.restored("d1") == describe(world.source)


def test_a_device_at_rest_holds_each_file_once(world, tree_route):
    world.set_up(tree_route)
    for number in range(4):
        (world.source / "dir0" / "file0.txt").write_text(f"version {number}")
        world.backup("d1")
    committed, spare = inodes(world.stored("d1")), inodes(world.stored("d1", spare=True))
    assert len(spare) == 5
    assert spare.items() < committed.items()


def test_excluded_files_are_left_out_and_dropped_from_old_backups(world, route):
    world.set_up(route)
    for name in ("x.tmp", "dir0/y.tmp", ".cache/z", "dir1/.cache", "top-only", "dir0/top-only"):
        (world.source / name).parent.mkdir(exist_ok=True)
        (world.source / name).write_text(name)
    world.backup("d1")
    world.configure(exclude=["*.tmp", ".cache/", f"{world.source}/top-only"])
    gone = {b"x.tmp", b"dir0/y.tmp", b".cache", b".cache/z", b"top-only"}
    for device in ("d1", "d2", "d1"):
        world.backup(device)
        assert describe(world.stored(device)).keys() == describe(world.source).keys() - gone


@pytest.mark.parametrize("kind", ["local", "ssh", "daemon"])
def test_a_plain_copy_restores_it_without_backupd(world, kind, needs_root):
    world.set_up([kind, "local"], fill_awkward, guard={"enabled": False})
    for edit in (None, edit_awkward, None):
        if edit:
            edit(world.source)
        world.backup("d1")
        assert describe(world.stored("d1")) == describe(world.source)
    assert world.directories["d1"].stat().st_mode & 0o777 == 0o700
    assert "cp -a" in (world.directories["d1"] / "RESTORE.txt").read_text()


@pytest.mark.parametrize("kind", ["local", "rrsync", "restic-local", *ON_RESTIC[1:]])
def test_a_source_reached_through_symlinks_is_followed(world, kind):
    fill_plain(real := world.top / "real" / "data")
    (world.top / "real" / "link").symlink_to("data")
    (world.top / "way").symlink_to("real")
    world.source = world.top / "way" / "link"
    world.set_up([kind, "local"], fill=None, sources=[str(world.source)])
    for mode in (0o750, 0o751, 0o755):
        real.chmod(mode)
        world.backup("d1")
        assert world.restored("d1") == describe(real)
        assert world.stored("d1").stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("kind", ["local", *ON_RESTIC])
def test_hard_links_between_two_sources_are_kept(world, kind):
    (other := world.top / "other").mkdir()
    world.set_up([kind, "local"], sources=[str(world.source), str(other)])
    os.link(world.source / "dir0" / "file0.txt", other / "twin")
    world.backup("d1")
    stored = world.stored("d1")
    assert (stored / "dir0" / "file0.txt").samefile(stored.parent / "other" / "twin")


@pytest.mark.parametrize("kind", ["local", *WITH_EVERY_ROUTE])
def test_a_renamed_directory_keeps_its_hard_links_to_the_rest(world, kind):
    world.set_up([kind, "local"])
    os.link(world.source / "dir0" / "file0.txt", world.source / "dir1" / "twin")
    world.backup("d1")
    world.backup("d1")
    (world.source / "dir1").rename(world.source / "moved")
    world.backup("d1")
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("kind", ["local", "daemon", "restic-local", *ON_RESTIC[1:]])
@pytest.mark.long
def test_local_and_pulled_sources_share_a_backup(world, kind):
    fill_plain(remote := world.servers.root / uuid.uuid4().hex)
    pulled = {**world.servers.place("rrsync-ro", remote.name), "store_as": "/web1/srv"}
    world.set_up([kind, "local"], sources=[str(world.source), pulled])
    for _ in range(3):
        (remote / "dir0" / "news").write_text(str(world.clock.now))
        world.backup("d1")
    world.run("restore", "--to", target := world.new_directory())
    assert describe(target / "web1" / "srv") == describe(remote)
    assert describe(world.source_in(target)) == describe(world.source)


@pytest.mark.skipif(not IS_ROOT, reason="needs root")
@pytest.mark.parametrize(
    ("kind", "options", "is_told"),
    [("daemon-nobody", {}, True), ("daemon-fake-super", {}, False), ("rrsync", {"fake_super": True}, False)],
)
def test_owners_come_back_from_a_far_end_that_is_not_root(world, kind, options, is_told):
    world.add_device(kind, **options)
    world.set_up(["local"], fill_awkward, guard={"enabled": False})
    (world.source / "locked").mkdir()
    (world.source / "locked" / "shut").touch(0)
    (world.source / "locked").chmod(0)
    for edit in (None, edit_awkward, None):
        if edit:
            edit(world.source)
        run = world.backup("d1")
        assert world.restored("d1") == describe(world.source)
    assert any("cannot keep owners" in warning for warning in run.warnings) == is_told
    world.run("verify", "--device", "d1")


@pytest.mark.long
def test_a_small_edit_in_a_large_file_sends_little(world):
    world.set_up(["daemon", "local"])
    (world.source / "large").write_bytes(os.urandom(20 << 20))
    log = world.servers.home / "rsyncd.log"
    for _ in range(3):
        with open(world.source / "large", "r+b") as file:
            file.seek(7 << 20)
            file.write(os.urandom(100))
        start = log.stat().st_size
        world.backup("d1")
    lines = log.read_bytes()[start:].decode().splitlines()
    received = sum(
        int(line.split("received ")[1].split()[0].replace(",", "")) for line in lines if " received " in line
    )
    assert 100 < received < 1 << 20
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_one_ssh_connection_serves_a_whole_backup(world):
    world.set_up(["ssh", "local"])
    world.backup("d1")
    logins = world.servers.ssh_log.read_text().count("Accepted publickey")
    world.backup("d1")
    assert world.servers.ssh_log.read_text().count("Accepted publickey") == logins + 1


@pytest.mark.long
def test_a_kill_in_mid_run_would_leave_no_control_socket_behind(world):
    world.set_up(["ssh", "local"])
    left = []

    def look():
        for pid in processes_naming(f"Port={world.servers.ssh_port}", "ssh"):
            directories = re.findall("/tmp/backupd-ssh-[^/]+", Path(f"/proc/{pid}/cmdline").read_text())
            left.extend(map(os.path.exists, directories))

    world.backup("d1", report=once_at("copying", look))
    assert left == [False]


@pytest.mark.parametrize("kind", ["local", "ssh", "daemon", *WITH_EVERY_ROUTE])
def test_hundreds_of_changes_at_once(world, kind):
    world.set_up([kind, "local"], lambda top: fill_plain(top, 600), guard={"enabled": False})
    for remainder in (None, None, 0, 1):
        for number, path in enumerate(sorted(world.source.rglob("*.txt"))):
            if number % 5 == remainder:
                path.unlink() if number % 2 else path.write_text("changed")
        world.backup("d1")
    assert world.restored("d1") == describe(world.source)
    if not world.repositories:
        assert inodes(world.stored("d1", spare=True)).items() < inodes(world.stored("d1")).items()


def test_sources_that_hold_still_are_copied_in_one_pass(world, route):
    world.set_up(route, fill_awkward)
    for _ in range(2):
        steps = []
        world.backup("d1", report=lambda label, done, total, steps=steps: done or steps.append(label))
        assert steps.count("copying") <= 1


@pytest.mark.long
def test_a_tree_wide_enough_for_two_scanning_processes(world):
    world.set_up(exclude=["*.tmp"])
    for number in range(1100):
        (directory := world.source / f"wide-{number}" / "deeper").mkdir(parents=True)
        (directory / "link").symlink_to(str(number))
    for _ in range(3):
        (world.source / "wide-700" / "deeper" / "file").write_text(str(world.clock.now))
        world.backup("d1")
    assert world.restored("d1") == describe(world.source) == describe(world.stored("d1"))
    for number in (5, 1095):
        (world.stored("d1", spare=True) / f"wide-{number}" / "deeper" / "link").unlink()
        assert "was rebuilt" in world.attempt("d1").warnings[0]
