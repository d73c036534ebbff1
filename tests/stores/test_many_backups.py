"""The store's contract for several backups on one device, on every transport and in pull mode."""

import errno
import os
import shutil
import subprocess
from datetime import datetime

import pytest

from scheduler.config.load import parse_config
from tests.stores.conftest import PULLS
from tests.support.kills import check_backups
from tests.support.repositories import ON_RESTIC, WITH_EVERY_ROUTE
from tests.support.trees import (
    bytes_read_so_far,
    describe,
    edit_awkward,
    fill_awkward,
    fill_plain,
    rewrite_keeping_size_and_time,
)
from tests.support.world import DAY, TRANSPORTS

NO_GUARD = {"guard": {"enabled": False}}


def stored_files(world, device="d1"):
    """The inodes of all regular files in the device's trees."""
    paths = (path for path in world.directories[device].glob("*/files/**/*") if not path.is_symlink())
    return {path.stat().st_ino for path in paths if path.is_file()}


def back_up_without_copying(world):
    before, run = stored_files(world), world.backup("d1")
    assert (run.copied_files, stored_files(world) - before) == (0, set())
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("route", [*TRANSPORTS, *PULLS, *ON_RESTIC], indirect=True)
@pytest.mark.also_on("ssh")
def test_every_backup_stays_as_it_was_made_while_trees_are_recycled(world, route):
    world.set_up(route, fill_awkward, max_backups=3, **NO_GUARD)
    copies = {}
    for number in range(6):
        if number == 2:
            edit_awkward(world.source)
        (world.source / "dir0" / "day").write_text(str(number))
        run = world.backup("d1")
        assert len(run.dropped) == (number >= 3)
        copies[run.backup] = describe(world.source)
    listed = world.listed("d1")
    assert len(listed) == 3
    assert {one: world.restored("d1", backup_id=one) for one in listed} == {
        one: copies[one] for one in listed
    }
    trees = {path.parent.name for path in world.directories["d1"].glob("*/files")}
    assert world.repositories or trees == {"a", "b", "t3", "t4"}
    world.run("verify")


@pytest.mark.parametrize("route", [*TRANSPORTS, *PULLS, *ON_RESTIC], indirect=True)
def test_moved_or_touched_files_are_shared_and_not_copied_again(world, route):
    world.set_up(route, lambda top: fill_plain(top, 30), max_backups=3, **NO_GUARD)
    top = world.source
    os.link(top / "dir0" / "file0.txt", top / "dir1" / "twin")
    os.setxattr(top / "dir0" / "file3.txt", "user.colour", b"blue")
    world.backup("d1")
    (top / "dir0").rename(top / "dir2" / "moved")
    (top / "dir1" / "file1.txt").rename(top / "other name")
    back_up_without_copying(world)
    subprocess.run(["chown", "-R", f"{os.getuid()}:{os.getgid()}", top], check=True)
    back_up_without_copying(world)
    subprocess.run(["cp", "-a", top, renumbered := top.with_name(top.name + "-new")], check=True)
    shutil.rmtree(top)
    renumbered.rename(top)  # Every inode number is new, as after a remount.
    back_up_without_copying(world)
    world.run("verify")


def test_a_renamed_directory_is_not_even_read(world):
    world.set_up(["local"], max_backups=3)
    (world.source / "dir0" / "large").write_bytes(os.urandom(20_000_000))
    world.backup()
    (world.source / "dir0").rename(world.source / "moved")
    before = bytes_read_so_far()
    assert world.backup().copied_files == 0
    assert bytes_read_so_far() - before < 10_000_000


def test_a_remount_that_renumbers_every_inode_copies_nothing(world, mounts):
    fill_plain(real := world.top / "real", 30)
    mounts.tmpfs(world.source)
    subprocess.run(["cp", "-a", f"{real}/.", world.source], check=True)
    world.set_up(["local"], fill=None, max_backups=3)
    world.backup()
    numbers = {path.stat().st_ino: path for path in world.source.rglob("*")}
    mounts.unmount(world.source)
    mounts.bind(real, world.source)
    assert all(path.stat().st_ino != number for number, path in numbers.items())
    back_up_without_copying(world)


@pytest.mark.parametrize("kind", ["local", "rrsync", *WITH_EVERY_ROUTE])
def test_a_file_that_comes_back_is_shared_with_the_older_backup_that_has_it(world, kind):
    world.set_up([kind], max_backups=5, **NO_GUARD)
    world.backup()
    (world.source / "dir0").rename(world.top / "away")
    world.backup()
    (world.top / "away").rename(world.source / "dir0")
    back_up_without_copying(world)
    assert [backup["unique_bytes"] for backup in world.json("list")["backups"]] == [0, 0, 0]


def retouch(path, change):
    before = path.stat()
    change(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_only_what_is_equal_in_every_way_is_shared(world, kind):
    world.set_up([kind], max_backups=5, **NO_GUARD)
    copies, top = {}, world.source
    world.backup()
    check_backups(world, "d1", copies)
    subprocess.run(["cp", "-p", top / "dir0" / "file0.txt", top / "lookalike"], check=True)
    (top / "dir0" / "file0.txt").rename(top / "original")
    retouch(top / "dir0" / "file3.txt", lambda path: os.setxattr(path, "user.colour", b"red"))
    retouch(top / "dir1" / "file1.txt", lambda path: path.write_bytes(path.read_bytes().upper()))
    retouch(
        top / "dir1" / "file4.txt",
        lambda path: subprocess.run(["setfacl", "-m", "u:1234:r", path], check=True),
    )
    (top / "dir1").rename(top / "moved")
    assert world.backup().copied_files == 4
    check_backups(world, "d1", copies)
    assert not (world.stored("d1") / "lookalike").samefile(world.stored("d1") / "original")


@pytest.mark.long
@pytest.mark.parametrize("kind", ["local", "ssh", "daemon"])
def test_a_file_at_the_limit_of_links_is_copied(world, kind):
    world.set_up([kind], max_backups=3)
    world.backup()
    (names := world.directories["d1"] / "names").mkdir()
    try:
        for number in range(66_000):
            os.link(world.stored("d1") / "dir0" / "file0.txt", names / str(number))
        pytest.skip("needs a filesystem that limits links, such as ext4")
    except OSError as error:
        assert error.errno == errno.EMLINK  # noqa: PT017
    assert world.backup().copied_files == 1
    shutil.rmtree(names)
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_a_stored_file_that_is_missing_is_copied_and_never_made_up(world, kind):
    world.set_up([kind], max_backups=3, **NO_GUARD)
    world.backup()
    for name in ("dir0/file0.txt", "dir1/file1.txt"):
        (world.stored("d1") / name).unlink()
    (world.source / "dir1").rename(world.source / "moved")
    assert world.backup().copied_files == 2
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("kind", TRANSPORTS)
def test_people_find_each_backup_by_its_date_and_the_config_without_its_secrets(world, kind):
    monitoring = {"ping_url": "http://127.0.0.1:9/sesame", "notify": ["json://127.0.0.1:9/sesame"]}
    world.set_up([kind], max_backups=2, monitoring=monitoring, hooks={"before": "PASSWORD=sesame true"})
    device, made = world.directories["d1"], {}
    for number in range(4):
        (world.source / "day").write_text(str(number))
        run = world.backup()
        made[run.backup] = datetime.fromtimestamp(run.started).strftime("%Y-%m-%d_%H%M"), str(number)
    by_date = {
        path.name: (world.source_in(path) / "day").read_text() for path in (device / "by-date").iterdir()
    }
    assert by_date == dict(made[backup_id] for backup_id in world.listed("d1"))
    assert (world.source_in(device / "latest") / "day").read_text() == "3"
    assert not os.path.isabs(os.readlink(device / "latest"))
    assert b"sesame" not in (copy := (device / "config.yaml").read_bytes())
    assert parse_config(copy, str(world.config_path)).devices == world.job().config.devices


def test_backups_of_one_minute_each_get_a_link(world):
    world.set_up(["local"], max_backups=3)
    for _ in range(3):
        world.backup(after_s=0)
    assert len({path.resolve() for path in (world.directories["d1"] / "by-date").iterdir()}) == 3


@pytest.mark.long
def test_the_room_that_backups_take_is_known_from_their_manifests(world):
    world.set_up(["local"], max_backups=4, **NO_GUARD)
    with open(world.source / "sparse", "wb") as file:
        file.truncate(1 << 30)
    for size in (300_000, 500_000, None, 700_000):
        if size:
            (world.source / "large").write_bytes(os.urandom(size))
        world.backup()
    for _ in range(2):
        assert [backup["unique_bytes"] for backup in world.json("list")["backups"]] == [
            300_000,
            0,
            0,
            700_000,
        ]
        used = int(subprocess.check_output(["du", "-sB1", world.directories["d1"]]).split()[0])
        assert world.json("status")["devices"][0]["used_bytes"] == pytest.approx(used, rel=0.15)
        shutil.rmtree(world.state_dir)
        world.run("recover")


@pytest.mark.parametrize("kind", ["local", *ON_RESTIC])
def test_a_cache_that_is_damaged_costs_time_only(world, kind):
    world.set_up([kind], max_backups=2, **NO_GUARD)
    for _ in range(3):
        world.backup()
    of_restic = (*world.state_dir.glob("restic/*/*.json"), *world.state_dir.glob("restic/*/records/*"))
    for path in (*world.state_dir.glob("ledgers/*"), *world.state_dir.glob("manifests/*"), *of_restic):
        path.write_bytes(path.read_bytes()[:50])
    (world.source / "dir0").rename(world.source / "moved")
    back_up_without_copying(world)


def test_a_folder_of_the_users_own_on_a_device_is_left_alone(world):
    world.set_up(["local"], max_backups=2)
    fill_plain(own := world.directories["d1"] / "db")
    before = describe(own)
    for _ in range(4):
        world.backup()
    assert describe(own) == before


@pytest.mark.parametrize("kind", ["local", *WITH_EVERY_ROUTE])
def test_a_lower_bound_thins_the_device_gradually_and_says_so(world, kind):
    world.set_up([kind], max_backups=6)
    for _ in range(6):
        world.backup()
    world.configure(max_backups=3)
    assert "6 of 3" in world.run("status").stdout
    assert any("max_backups" in note for note in world.json("status")["notes"])
    assert [world.backup() and len(world.listed("d1")) for _ in range(4)] == [5, 4, 3, 3]


@pytest.mark.long
def test_a_lost_marker_is_written_again_with_every_backup_and_hold(world):
    world.set_up(["local"], max_backups=3)
    ids = [world.backup().backup for _ in range(4)]
    world.run("hold", ids[-1], "--reason", "audit")
    before = world.listed("d1")
    (world.directories["d1"] / "backupd.json").unlink()
    assert [
        backup["id"] for backup in world.json("list", "--from", world.directories["d1"])["backups"]
    ] == list(before)
    world.run("recover")
    assert world.listed("d1") == before


@pytest.mark.parametrize("kind", ["local", *WITH_EVERY_ROUTE])
def test_an_id_is_not_used_again_after_forgetting_and_losing_the_state(world, kind):
    world.set_up([kind], max_backups=3)
    ids = [world.backup(after_s=0).backup for _ in range(2)]
    world.run("forget", "--yes", ids[-1])
    shutil.rmtree(world.state_dir)
    assert world.backup(after_s=0).backup not in ids


@pytest.mark.parametrize("kind", ["local", *WITH_EVERY_ROUTE])
def test_repetition_adds_backups_while_there_is_room_and_then_displaces_only_fresh_ones(world, kind):
    world.set_up([kind], max_backups=5)
    old = [world.backup().backup for _ in range(3)]
    world.clock.now += DAY
    for _ in range(8):
        world.backup(after_s=600)
    assert list(world.listed("d1"))[:3] == old
    assert len(world.listed("d1")) == 5


def test_among_many_touched_files_the_changed_ones_are_copied(world):
    """They are enough to be read by two processes."""
    world.set_up(["local"], lambda top: fill_plain(top, 1050), max_backups=2, guard={"enabled": False})
    world.backup("d1")
    for path in world.source.rglob("*.txt"):
        path.chmod(path.stat().st_mode)
    for name in ("dir0/file0.txt", "dir2/file998.txt"):
        rewrite_keeping_size_and_time(world.source / name)
    assert world.backup("d1").copied_files == 2
    assert describe(world.stored("d1")) == describe(world.source)
