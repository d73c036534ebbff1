"""What is on a device before, between and after the steps of a commit and of a drop."""

import os
import re
import shutil
import subprocess
from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from scheduler.devices.bookkeeping import record_damage
from scheduler.devices.reading import read_devices
from scheduler.errors import TransferError
from scheduler.formats.marker import Hold, decode_marker, encode_marker
from scheduler.stores.damage import Damage
from scheduler.system.watchdog import Cancelled
from tests.support.steps import (
    back_up_files,
    linked_trees,
    listed_trees,
    once_at,
    spoil_manifest,
    stop_at,
    trees,
)
from tests.support.trees import describe, rewrite_keeping_size_and_time

MB = 1_000_000
HOLD = Hold("audit")


def set_up(world, backups, max_backups, size=10, **options):
    world.add_device(**options)
    (world.source / "constant").write_text("the same in every backup")
    others = ["local"] if max_backups == 1 else []  # One device with one backup is no valid job.
    world.set_up(others, fill=None, max_backups=max_backups, policy="round-robin", guard={"enabled": False})
    return back_up_files(world, *[size] * backups)


@contextmanager
def writing(world):
    job = world.job()
    with job.writing(), read_devices(job) as readings, readings["d1"].store.writing():
        yield readings["d1"].store


def edit_marker(world, change):
    path = world.directories["d1"] / "backupd.json"
    path.write_bytes(encode_marker(change(decode_marker(path.read_bytes()))))


def note_damage(world, backup_id, damage):
    job = world.job()
    with job.writing():
        record_damage(job, job.inventory().find(backup_id).backup, damage)


def test_a_displaced_tree_is_trimmed_to_a_spare_from_which_the_next_backup_is_made(world):
    set_up(world, 2, max_backups=1)
    assert world.marker("d1")["writer"] is None
    spare = world.stored("d1", spare=True)
    assert os.listdir(spare) == ["constant"]
    assert trees(world, "manifest.zst") == linked_trees(world) == {"b"}
    assert "max_backups" in (world.directories["d1"] / "config.yaml").read_text()
    standing = os.open(spare, os.O_RDONLY)
    back_up_files(world, 10)
    assert sorted(os.listdir(standing)) == ["constant", "daily"]
    os.close(standing)


@pytest.mark.parametrize("runs", [3, 6])  # After six, the older tree's name sorts last.
def test_of_two_displaced_trees_the_newer_becomes_the_spare_and_the_other_goes(world, runs):
    set_up(world, runs, max_backups=3)
    world.configure(max_backups=2)
    assert len(world.backup("d1").dropped) == 2
    assert trees(world) == listed_trees(world) | {world.marker("d1")["spare"]["tree"]}
    assert len(trees(world)) == 3


def test_the_old_tree_is_trimmed_even_if_the_config_cannot_be_copied(world):
    set_up(world, 1, max_backups=1)
    (copy := world.directories["d1"] / "config.yaml").unlink()
    copy.mkdir()
    assert "were not renewed" in world.backup("d1").warnings[0]
    assert world.marker("d1")["spare"]


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_damaged_tree_lends_no_bad_file_and_does_not_become_the_spare(world, is_listed):
    (old,) = set_up(world, 1, max_backups=1)
    note_damage(world, old, Damage(1, [(bytes(world.source / "daily"), "")] if is_listed else []))
    assert world.backup("d1").copied_files == (1 if is_listed else 2)
    assert (world.marker("d1")["spare"], trees(world)) == (None, {"b"})


def test_what_a_wholly_damaged_backup_shares_is_not_taken_from_an_older_one(world):
    first, second = set_up(world, 2, max_backups=5)
    note_damage(world, second, Damage(9))
    (world.source / "daily").unlink()
    subprocess.run(["cp", "-p", world.stored("d1", backup_id=first) / "daily", world.source], check=True)
    assert world.backup("d1").copied_files == 1
    assert not (world.stored("d1") / "constant").samefile(world.stored("d1", backup_id=first) / "constant")


def test_a_backup_without_a_sound_manifest_is_named_and_passed_over(world):
    ids = set_up(world, 3, max_backups=5)
    for backup_id in (ids[0], ids[2]):
        spoil_manifest(world, backup_id)
    note_damage(world, ids[0], Damage(9))
    run = world.backup("d1")
    assert run.warnings == (
        f"the manifest of the backup {ids[2]} is damaged, so its files are copied afresh",
    )
    assert run.copied_files == 1


def test_nothing_is_built_on_trees_from_when_the_device_kept_other_things(world):
    set_up(world, 2, max_backups=1)
    edit_marker(
        world,
        lambda old: replace(
            old, abilities=replace(old.abilities, keeps=replace(old.abilities.keeps, hash="md5"))
        ),
    )
    stop_at(world, "comparing with the device's backups")
    assert (world.marker("d1")["spare"], trees(world)) == (None, {"b"})
    run = world.backup("d1")
    assert run.copied_files == 2
    assert not any("damaged" in warning for warning in run.warnings)
    assert trees(world) == {"a"}


def test_a_device_that_cannot_remove_a_list_of_paths_keeps_no_spare(world):
    set_up(world, 2, max_backups=1)
    edit_marker(world, lambda old: replace(old, abilities=replace(old.abilities, removes_lists=False)))
    stop_at(world, "comparing with the device's backups")
    assert trees(world) == {"b"}
    world.backup("d1")
    assert trees(world) == {"a"}


@pytest.mark.parametrize("part", ["a", "a/files"])
def test_a_spare_that_is_gone_is_not_relied_on(world, part):
    set_up(world, 2, max_backups=1)
    shutil.rmtree(world.directories["d1"] / part)
    assert world.backup("d1").warnings == ()
    assert describe(world.stored("d1")) == describe(world.source)


@pytest.mark.parametrize("part", ["b", "b/files"])
def test_a_backup_whose_files_are_gone_is_displaced_before_the_policys_choice(world, part):
    first, second = set_up(world, 2, max_backups=2)
    shutil.rmtree(world.directories["d1"] / part)
    run = world.backup("d1")
    assert run.warnings == (f"the files of the backup {second} were gone",)
    assert list(world.listed("d1")) == [first, run.backup]


def test_a_tree_that_a_run_left_behind_loses_its_links_and_goes_before_the_next_begins(world):
    set_up(world, 1, max_backups=1)
    (top := world.directories["d1"]).joinpath("t7", "files").mkdir(parents=True)
    (top / "by-date" / "2001-01-01_0000").symlink_to("../t7/files")
    stop_at(world, "comparing with the device's backups")
    assert trees(world) == linked_trees(world) == {"a"}
    assert world.marker("d1")["writer"]["tree"] == "t7"


def test_a_complete_tree_is_not_cleared_away_while_the_marker_names_an_incomplete_one(world):
    set_up(world, 1, max_backups=1)
    (world.directories["d1"] / "a").rename(world.directories["d1"] / "b")
    assert "only the other is complete" in world.attempt("d1").error
    assert trees(world, "manifest.zst") == {"b"}


@pytest.mark.parametrize(("kind", "tree"), [("local", "a"), ("daemon", "b")])
def test_without_a_lock_the_tree_that_another_writer_has_announced_is_avoided(world, kind, tree):
    set_up(world, 0, max_backups=1, kind=kind)
    stop_at(world, "clearing the spare tree")
    assert (world.marker("d1")["writer"]["tree"], trees(world)) == ("a", set())
    stop_at(world, "clearing the spare tree")
    assert world.marker("d1")["writer"]["tree"] == tree


def test_a_marker_that_changed_in_mid_run_is_not_replaced(world):
    ids = set_up(world, 1, max_backups=1)
    run = world.attempt(
        "d1", report=once_at("committing", lambda: edit_marker(world, lambda old: replace(old, writer=None)))
    )
    assert "changed during the backup" in run.error
    assert list(world.listed("d1")) == ids


@pytest.mark.parametrize("has_spare", [False, True])
def test_backups_given_up_for_room_lose_their_links_and_manifests_before_anything_is_written(
    world, has_spare
):
    ids = set_up(world, 3 + has_spare, max_backups=3, size=MB, max_size="4.5MB")
    (world.source / "daily").write_bytes(os.urandom(3 * MB))
    stop_at(world, "clearing the spare tree", make_room=True)
    marker = world.marker("d1")
    assert (list(world.listed("d1")), marker["spare"]) == (ids[-1:], None)
    assert trees(world, "manifest.zst") == linked_trees(world) == listed_trees(world)
    assert trees(world) == {marker["backup"]["tree"], marker["writer"]["tree"]}


def test_a_file_that_only_a_backup_given_up_holds_is_copied_though_another_takes_its_name(world):
    set_up(world, 0, max_backups=9, max_size="2.5MB")
    top = world.source
    (top / "name").write_text("only in the first backup")
    back_up_files(world, MB)
    (top / "name").rename(world.top / "away")
    (top / "name").write_text("in the second")
    back_up_files(world, MB)
    (world.top / "away").rename(top / "returned")
    (top / "daily").write_bytes(os.urandom(MB))
    run = world.backup("d1", make_room=True)
    assert (len(run.dropped_for_room), run.copied_files, run.warnings) == (1, 2, ())
    assert describe(world.stored("d1")) == describe(top)


def test_when_the_backup_to_share_with_is_given_up_the_next_sound_one_serves(world):
    set_up(world, 0, max_backups=9, max_size="2.5MB")
    (world.source / "edited").write_text("before")
    sound, spoilt, recycled = back_up_files(world, 10, 10, MB)
    rewrite_keeping_size_and_time(world.source / "edited")
    basis, newest = back_up_files(world, MB, 10)
    note_damage(world, basis, Damage(1, [(bytes(world.source / "daily"), "")]))  # Its tree is not used again.
    with writing(world) as store:
        store.hold({sound: HOLD, spoilt: HOLD})
    for backup_id in (spoilt, newest):
        spoil_manifest(world, backup_id)
    (world.source / "daily").write_bytes(os.urandom(2 * MB))
    run = world.backup("d1", make_room=True)
    assert (set(run.dropped_for_room), run.copied_files) == ({recycled, basis}, 2)
    assert describe(world.stored("d1")) == describe(world.source)
    assert (world.stored("d1") / "constant").samefile(world.stored("d1", backup_id=sound) / "constant")


def test_a_manifest_is_taken_from_the_cache_or_else_the_device_but_never_from_another_backup(world):
    set_up(world, 2, max_backups=2)
    top = world.directories["d1"]
    shutil.copy(top / "b" / "manifest.zst", top / "a" / "manifest.zst")
    with writing(world) as store:
        first, second = store.marker.backups
        for backup in (first, second):
            os.unlink(store.manifest(backup).path)
        assert store.manifest(first) is None
        assert os.path.exists(store.manifest(second).path)


def test_in_place_keeps_the_unchanged_files_and_removes_the_manifest_first(world):
    world.add_device(overwrite="in-place")
    world.set_up(["local"])
    world.fill_devices()
    assert world.backup("d1").copied_files == 1
    assert describe(world.stored("d1")) == describe(world.source)
    stop_at(world, "clearing the spare tree")
    assert (trees(world), trees(world, "manifest.zst")) == ({"a"}, set())


def test_a_run_that_fills_the_disk_takes_its_tree_away_again(world, mounts):
    ids = set_up(world, 1, max_backups=1, directory=mounts.tmpfs(world.top / "disk", "1m"))
    (world.source / "daily").write_bytes(os.urandom(2 * MB))
    (world.top / "disk" / "filler").write_bytes(bytes(100_000))
    assert re.search(r"d1 is full: this backup needs 2\.[01] MB of free space", world.attempt("d1").error)
    assert world.job().state.free_bytes.get("d1") == shutil.disk_usage(world.top / "disk").free
    assert (list(world.listed("d1")), trees(world)) == (ids, {"a"})


def test_an_overtaken_run_that_fills_the_disk_deletes_nothing(world, mounts):
    set_up(world, 1, max_backups=1, directory=mounts.tmpfs(world.top / "disk", "1m"))
    (world.source / "daily").write_bytes(os.urandom(2 * MB))

    def overtake():
        edit_marker(world, lambda old: replace(old, writer=replace(old.writer, token="another")))

    assert "d1 is full" in world.attempt("d1", report=once_at("copying", overtake)).error
    assert trees(world) == {"a", "b"}


def test_the_reserve_lets_a_full_disk_take_one_marker_after_another(world, mounts):
    disk = mounts.tmpfs(world.top / "disk", "1m")
    (only,) = set_up(world, 1, max_backups=2, directory=disk / "device")
    for number, hold in enumerate([HOLD, None, HOLD]):
        subprocess.run(["dd", "if=/dev/zero", f"of={disk}/filler-{number}", "bs=4096"], capture_output=True)
        with writing(world) as store:
            store.hold({only: hold})
        assert bool(world.listed("d1")[only]["hold"]) == bool(hold)


def test_a_drop_takes_the_tree_and_its_links_and_the_spare_only_with_the_newest_backup(world):
    ids = set_up(world, 4, max_backups=3)
    with writing(world) as store:
        store.drop(store.marker.backups[:1])
        assert list(world.listed("d1")) == ids[2:]
        assert linked_trees(world) == listed_trees(world)
        assert trees(world) == listed_trees(world) | {world.marker("d1")["spare"]["tree"]}
        store.drop(store.marker.backups[1:])
    assert (list(world.listed("d1")), world.marker("d1")["spare"]) == (ids[2:3], None)
    assert trees(world) == linked_trees(world) == listed_trees(world)


def test_a_tree_that_could_not_be_deleted_to_the_end_has_no_manifest(world, mounts):
    set_up(world, 2, max_backups=2)
    os.rename(manifest := world.directories["d1"] / "a" / "manifest.zst", world.top / "manifest")
    for name in ("early", "late"):  # In whichever order they are listed, one comes before the manifest.
        mounts.tmpfs(manifest.with_name(name))
        if not manifest.exists():
            shutil.copy(world.top / "manifest", manifest)
    with writing(world) as store, pytest.raises(TransferError):
        store.drop(store.marker.backups[:1])
    assert trees(world, "manifest.zst") == listed_trees(world) == {"b"}


def test_the_reserve_grows_with_the_marker(world):
    set_up(world, 0, max_backups=2)
    world.backup("d1", hold=Hold("a long reason " * 1000))
    top = world.directories["d1"]
    assert (top / ".reserve").stat().st_size > (top / "backupd.json").stat().st_size


def test_a_hold_changes_only_what_it_names(world):
    set_up(world, 0, max_backups=3)
    with writing(world) as store:
        store.hold({None: HOLD})
        assert world.marker("d1")["hold"]["reason"] == "audit"
        store.hold({None: None})
    first, second = back_up_files(world, 10, 10)
    with writing(world) as store:
        store.hold({first: HOLD})
        store.hold({second: Hold("other"), None: HOLD})
        assert [backup.hold for backup in store.marker.backups] == [HOLD, Hold("other")]
    assert world.marker("d1")["hold"] is None


def test_a_new_marker_keeps_the_remembered_backups_of_which_something_is_worth_keeping(world):
    ids = set_up(world, 6, max_backups=6)
    top = world.directories["d1"]
    with writing(world) as store:
        store.hold({ids[0]: HOLD, ids[2]: HOLD, ids[4]: HOLD, ids[5]: HOLD})
        old = store.marker
        _sound, spoilt, held, trimmed, emptied, gone = (top / backup.tree for backup in old.backups)
        (spoilt / "manifest.zst").write_bytes(b"spoilt")
        (held / "manifest.zst").unlink()
        (trimmed / "manifest.zst").unlink()
        shutil.rmtree(emptied / "files")
        shutil.rmtree(gone)
        store.relist(old.identity, [replace(old.backups[0], hold=None)], old)
        assert store.marker.backups == old.backups[:3]
        assert store.marker.last_serial == old.last_serial
        assert store.marker.abilities == replace(old.abilities, probed_as="")
        assert linked_trees(world) == listed_trees(world)
        store.relist(old.identity, old.backups[1:2], None)
    assert list(world.listed("d1")) == ids[1:2]


def test_work_that_was_given_up_replaces_no_marker(world):
    ids = set_up(world, 1, max_backups=2)
    with writing(world) as store:
        store.watchdog.cancelled = True
        with pytest.raises(Cancelled):
            store.drop(store.marker.backups)
    assert list(world.listed("d1")) == ids
