"""A device that is bounded by its room thins itself, but a surge may not flush its history."""

import os
import shutil
import subprocess

import pytest

from scheduler.monitoring.status import build_status
from tests.support.kills import check_backups
from tests.support.trees import describe, fill_plain

MB = 1_000_000


def change(world, size=5 * MB):
    (world.source / "dir0" / "daily.bin").write_bytes(os.urandom(size))


def disk_use(directory):
    return int(subprocess.check_output(["du", "-sB1", directory]).split()[0])


def space_problems(world):
    return [problem.message for problem in build_status(world.job()).problems if problem.kind == "space"]


@pytest.fixture(params=["a small disk", pytest.param("max_size", marks=pytest.mark.exhaustive)])
def device_of_50_mb(request, world):
    if request.param == "max_size":
        world.add_device(max_size="50MB")
    else:
        world.add_device(directory=request.getfixturevalue("mounts").tmpfs(world.top / "disk", str(50 * MB)))
    return world.set_up([], max_backups=30)


@pytest.mark.long
def test_a_full_device_goes_on_for_100_days_and_a_surge_drops_nothing(device_of_50_mb):
    world, sources = device_of_50_mb, {}
    for day in range(100):
        change(world)
        sources[world.backup(scheduled=True).backup] = describe(world.source)
        assert disk_use(world.directories["d1"]) <= 50 * MB
        assert bool(space_problems(world)) == (day >= 9)
    listed = world.listed("d1")
    assert space_problems(world) == ["d1 is short of space: it has room for 9 backups, not 30"]
    assert world.clock.now - next(iter(listed.values()))["stamp"]["started"] > 60 * 86400
    assert {one: world.restored("d1", backup_id=one) for one in listed} == {
        one: sources[one] for one in listed
    }

    (accident := world.source / "dir1" / "holiday videos").mkdir()
    for number in range(6):
        (accident / f"{number}.mp4").write_bytes(os.urandom(5 * MB))
    for _ in range(5):
        change(world)
        run = world.attempt(after_s=3600 * 13)
        assert f"Most of it is in {accident} (30.0 MB)" in run.error
        assert "--make-room" in run.hint
        assert world.listed("d1") == listed
    assert str(accident) in build_status(world.job()).summary

    assert len(world.backup(make_room=True).dropped_for_room) == 7
    change(world)
    world.backup()  # The user's choice has set the measure for the following days.


@pytest.mark.parametrize("kind", ["local", "ssh", "daemon"])
def test_held_and_newest_backups_stay_and_nothing_goes_unless_the_run_then_fits(world, kind):
    world.add_device(kind, max_size="4.8MB")
    world.set_up([], max_backups=30)
    copies = {}
    for _ in range(4):
        change(world, MB)
        world.backup()
        check_backups(world, "d1", copies)
    ids = list(copies)
    world.run("hold", ids[2])
    change(world, 3 * MB)
    run = world.attempt(make_room=True)
    assert "would be lacking even without 2 older backups" in run.error
    assert check_backups(world, "d1", copies) == ([], [])
    change(world, 2 * MB)
    assert set(world.backup(make_room=True).dropped_for_room) == set(ids[:2])
    check_backups(world, "d1", copies)


@pytest.mark.long
def test_a_far_end_with_a_shell_tells_its_free_space(world, mounts):
    mounts.tmpfs(world.directories[world.add_device("ssh")], "5m")
    world.set_up([], max_backups=30)
    for _ in range(6):
        change(world, MB)
        run = world.backup()
    assert run.dropped_for_room
    assert build_status(world.job()).devices[0].free_bytes == shutil.disk_usage(world.directories["d1"]).free


@pytest.mark.long
def test_a_far_end_that_cannot_tell_is_asked_for_max_size_and_fails_safely(world, mounts):
    mounts.tmpfs(world.directories[world.add_device("daemon")], "3m")
    world.set_up([], max_backups=30)
    assert "set max_size" in world.run("check").stdout
    copies = {}
    for _ in range(2):
        change(world, 1_200_000)
        world.backup()
        check_backups(world, "d1", copies)
    change(world, 1_200_000)
    run = world.attempt()
    assert run.error.startswith("d1 is full")
    assert "max_size" in run.hint
    assert check_backups(world, "d1", copies) == ([], [])


def test_room_is_made_for_inodes_too(world, mounts):
    subprocess.run(
        ["mkfs.ext4", "-qN", "512", image := world.top / "disk.img", "16M"], check=True, capture_output=True
    )
    world.add_device(directory=mounts.image(image, world.top / "disk") / "backup")
    world.set_up([], max_backups=30, guard={"enabled": False})
    for _ in range(10):
        fill_plain(world.source, 70)
        run = world.backup()
    assert run.dropped_for_room
    assert world.restored("d1") == describe(world.source)


def test_a_disk_that_others_have_filled_to_the_last_block_can_still_drop_a_backup(world, mounts):
    world.add_device(directory=mounts.tmpfs(world.top / "disk", "8m") / "backup")
    world.set_up([], max_backups=30)
    for _ in range(6):
        change(world, MB)
        world.backup()
    subprocess.run(["dd", "if=/dev/zero", f"of={world.top}/disk/filler", "bs=4096"], capture_output=True)
    assert shutil.disk_usage(world.top / "disk").free == 0
    change(world, MB)
    assert len(world.backup().dropped_for_room) == 2


def test_nothing_is_dropped_for_a_backup_that_the_guard_stops(world):
    world.add_device(max_size="3.8MB")
    world.set_up([], lambda top: fill_plain(top, 40), max_backups=30)
    for _ in range(3):
        change(world, MB)
        world.backup()
    listed = world.listed("d1")
    change(world, MB)
    for path in world.source.rglob("*.txt"):
        path.write_bytes(os.urandom(path.stat().st_size))
    assert world.attempt().outcome == "blocked"
    assert world.listed("d1") == listed


def test_room_is_not_made_at_the_cost_of_the_only_old_backup(world):
    world.add_device(max_size="3.5MB")
    world.set_up([], max_backups=30)
    change(world, MB)
    world.backup()
    for after_days in (170, 1):
        change(world, MB)
        run = world.backup(after_s=after_days * 86400)
    world.run("hold", list(world.listed("d1"))[1])
    change(world, MB)
    assert "would more than double the expected loss" in world.attempt().error
    assert list(world.listed("d1"))[-1] == run.backup


def test_a_refusal_names_the_records_that_take_the_room(world):
    world.add_device(max_size="12MB")
    world.set_up([], max_backups=10, policy={"also_keep": {"monthly": 3}})
    for _ in range(2):
        change(world)
        world.backup(after_s=40 * 86400)
    change(world)
    assert "1 kept by also_keep" in world.attempt(make_room=True).hint


def test_a_disk_that_others_keep_filling_can_still_hold_and_forget(world, mounts):
    disk = mounts.tmpfs(world.top / "disk", str(5 * MB))
    world.add_device(directory=disk / "device")
    world.set_up([], max_backups=5)
    first, second, _ = (world.backup().backup for _ in range(3))
    for number, command in enumerate((["hold", second], ["release", second], ["forget", "--yes", first])):
        subprocess.run(["dd", "if=/dev/zero", f"of={disk}/filler-{number}"], capture_output=True)
        assert world.run(*command).stderr == ""
    assert first not in world.listed("d1")
