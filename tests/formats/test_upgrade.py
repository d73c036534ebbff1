"""Devices and a state that the last release has really written go on, grow, and copy nothing."""

import pytest

from tests.support.released import run_release
from tests.support.trees import describe, fill_awkward, rewrite_keeping_size_and_time
from tests.support.world import TRANSPORTS


def set_up(world, release, kind, **options):
    world.add_device(kind, **options)
    world.add_device()
    fill_awkward(world.source)
    world.configure(guard={"enabled": False})
    run_release(release, world, "init")
    for device in ("d2", "d1", "d1"):
        run_release(release, world, "backup", "--device", device)
    assert world.marker("d1")["format"] == 1
    world.clock.now = world.backup_times()["d1"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "options"), [*((kind, {}) for kind in TRANSPORTS), ("local", {"overwrite": "in-place"})]
)
@pytest.mark.also_on("ssh")
def test_a_held_device_grows_around_its_backup_and_copies_no_data(world, release, kind, options):
    set_up(world, release, kind, **options)
    run_release(release, world, "hold", "d1", "--reason", "audit")
    expected, old_file = describe(world.source), (world.stored("d1") / "attributes").stat()
    old = world.json("list", "--device", "d1")["backups"][0]
    assert (old["held"], old["hold_reason"]) == (True, "audit")
    assert "d1 is held: audit" in world.attempt("d1").error

    world.configure(max_backups=3)
    (world.source / "dir2").rename(world.source / "moved")
    assert [world.backup("d1").copied_files for _ in range(4)] == [0] * 4
    assert (world.stored("d1") / "attributes").stat().st_ino == old_file.st_ino
    assert [backup["hold"] and backup["hold"]["reason"] for backup in world.listed("d1").values()] == [
        "audit",
        None,
        None,
    ]
    assert world.restored("d1", backup_id=old["id"]) == expected
    assert world.restored("d1") == describe(world.source)
    world.run("verify")


@pytest.mark.long
def test_an_in_place_device_goes_on_in_place_without_copying(world, release):
    set_up(world, release, "local", overwrite="in-place")
    (world.source / "dir0" / "file0.txt").write_text("changed")
    assert world.backup("d1").copied_files == 1
    assert [path.parent.name for path in world.directories["d1"].glob("*/files")] == ["a"]
    assert world.restored("d1") == describe(world.source)
    world.run("verify")


@pytest.mark.long
def test_damage_and_holds_that_only_the_old_state_knows_of_are_kept(world, release):
    set_up(world, release, "local")
    rewrite_keeping_size_and_time(world.stored("d1") / "dir0" / "file0.txt")
    run_release(release, world, "verify", expect=1)
    world.directories["d2"].rename(world.top / "away")
    run_release(release, world, "hold", "d2")
    (world.top / "away").rename(world.directories["d2"])
    world.configure(max_backups=3)
    assert world.backup("d1").copied_files == 1
    assert [(one["held"], one["damaged_entries"]) for one in world.json("list")["backups"]] == [
        (True, 0),
        (False, 1),
        (False, 0),
    ]
    assert world.marker("d2")["backup"]["hold"]


@pytest.mark.long
def test_only_a_writer_upgrades_and_the_release_then_refuses_clearly(world, release):
    set_up(world, release, "local")
    for command in ("status", "list", "verify", "check"):
        world.run(command)
    run_release(release, world, "backup", "--device", "d1")
    world.backup("d1")
    assert "upgrade backupd" in run_release(release, world, "status", expect=1).stderr
    refusal = run_release(release, world, "ls", "--from", str(world.directories["d1"]), expect=1)
    assert "has format 2" in refusal.stderr
