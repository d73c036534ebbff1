"""Damage that a backup comes across stays known, and no other device is trusted on its marker alone."""

import shutil

import pytest

from tests.support.steps import back_up_files, once_at, spoil_manifest
from tests.support.trees import describe


def damaged_ids(world):
    return [backup.id for backup in world.job().inventory().backups() if backup.damage]


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_in_place_spares_the_last_backup_when_the_other_was_deleted_by_hand(world, kind):
    world.add_device(kind)
    world.add_device(overwrite="in-place")
    world.set_up([])
    world.fill_devices()
    deleted, kept = world.marker("d1")["backup"], world.marker("d2")["backup"]
    shutil.rmtree(world.directories["d1"] / deleted["tree"])
    assert not world.attempt("d2").succeeded
    assert world.marker("d2")["backup"] == kept
    assert damaged_ids(world) == [deleted["id"]]


def test_an_altered_file_is_blamed_on_the_backups_that_share_it(world):
    world.set_up(["local"], max_backups=5)
    ids = back_up_files(world, 10, 20)
    with open(world.stored("d1") / "dir0" / "file0.txt", "a") as shared:
        shared.write("and more")
    back_up_files(world, 30, 40)
    assert sorted(damaged_ids(world)) == sorted(ids)


def test_a_damaged_manifest_stays_known(world):
    world.set_up(["local"], max_backups=5)
    (first,) = back_up_files(world, 10)
    spoil_manifest(world, first)
    back_up_files(world, 20, 30)
    assert damaged_ids(world) == [first]


def test_a_tree_that_comes_back_is_not_the_first_to_go(world):
    world.set_up(["local"], max_backups=3)
    first, _ = back_up_files(world, 10, 20)
    tree = world.directories["d1"] / world.listed("d1")[first]["tree"]
    tree.rename(world.top / "away")
    assert first in world.run("check", expect=1).stdout
    (world.top / "away").rename(tree)
    for _ in range(2):
        world.backup("d1", after_s=60)
    assert first in world.listed("d1")
    assert damaged_ids(world) == []


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_a_spare_that_is_deleted_during_the_scan_is_made_afresh(world, kind):
    world.set_up([kind], max_backups=2)
    for _ in range(3):
        world.backup("d1")
    spare = world.directories["d1"] / world.marker("d1")["spare"]["tree"]
    world.backup("d1", report=once_at("scanning the sources", lambda: shutil.rmtree(spare)))
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("kind", ["local", "daemon", "ssh"])
@pytest.mark.parametrize("is_moved", [False, True])
def test_a_file_that_is_missing_when_it_is_to_be_shared_is_blamed_on_its_backup(world, kind, is_moved):
    world.set_up([kind], max_backups=5)
    _, second = back_up_files(world, 10, 20)
    (world.stored("d1") / "dir0" / "file0.txt").unlink()
    if is_moved:
        (world.source / "dir0" / "file0.txt").rename(world.source / "moved.txt")
    assert any("dir0/file0.txt (missing)" in warning for warning in world.backup("d1").warnings)
    assert world.restored("d1") == describe(world.source)
    back_up_files(world, 30)
    assert damaged_ids(world) == [second]
