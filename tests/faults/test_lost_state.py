"""Markers, manifests and state that are zeroed, cut short, missing or from the future."""

import json
import shutil
import sqlite3

import pytest

from scheduler.monitoring.status import build_status
from tests.support.trees import describe

HARMS = {
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "emptied": lambda path: path.write_bytes(b""),
    "missing": lambda path: path.unlink(),
}
every_harm = pytest.mark.parametrize("harm", HARMS.values(), ids=HARMS)


def harm_state(world, harm):
    with sqlite3.connect(world.state_dir / "state.db") as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    database.close()
    shutil.copy(world.state_dir / "state.db", world.top / "copy.db")
    for path in world.state_dir.glob("state.db*"):
        path.unlink()
    (world.top / "copy.db").rename(world.state_dir / "state.db")
    harm(world.state_dir / "state.db")


@every_harm
def test_a_lost_state_is_never_taken_for_empty_devices(world, harm):
    world.set_up()
    expected, times = world.fill_devices(), world.backup_times()
    history = world.job().history()
    harm_state(world, harm)
    assert "BACKUPD UNKNOWN" in world.run("status", "--check", expect=3).stdout
    assert world.json("restore", "--to", world.new_directory())["device"] == "d3"
    assert world.backup(after_s=60).device == "d3"
    del expected["d3"]
    world.assert_intact(expected, times)
    assert world.job().history().backup_count == history.backup_count


@pytest.mark.long
def test_recover_rebuilds_history_and_holds_on_another_host_or_config(world):
    world.set_up(["local", "rrsync", "daemon"])
    world.fill_devices()
    world.run("hold", "d2", "--reason", "audit")
    history = world.job().history()
    shutil.rmtree(world.state_dir)
    world.config_path = world.config_path.rename(world.top / "moved.yaml")
    world.env["BACKUPD_CONFIG"] = str(world.config_path)
    for command in ("backup", "init", "run"):
        assert "backupd recover" in world.run(command, expect=1).stderr
    world.run("recover")
    assert world.job().history() == history
    assert history.slots[1].held


def test_recover_takes_a_renamed_device(world):
    world.set_up()
    world.fill_devices()
    history = world.job().history()
    world.settings["devices"][0]["name"] = "blue"
    world.configure()
    assert "if you renamed it" in world.attempt("blue", after_s=0).hint
    assert "renamed from 'd1'" in world.run("recover").stdout
    assert world.job().history() == history


@pytest.mark.long
@every_harm
def test_a_lost_marker_is_flagged_and_written_again(world, harm):
    world.set_up()
    world.backup("d1")
    expected, times = world.fill_devices(), world.backup_times()
    harm(world.directories["d1"] / "backupd.json")
    before = describe(world.directories["d1"])
    assert "backupd recover" in world.attempt("d1", after_s=0).hint
    world.run("init", "--replace", "d1", expect=1)
    status = build_status(world.job())
    assert (status.devices[0].presence, status.devices[0].backup_time) == ("damaged", times["d1"])
    assert world.restored("d1") == expected["d1"]
    assert describe(world.directories["d1"]) == before
    assert "wrote its marker again" in world.run("recover").stdout
    world.assert_intact(expected, times)
    world.backup("d1")


def test_a_marker_that_names_the_other_tree_by_a_flipped_bit_is_refused(world):
    world.set_up()
    world.backup("d1")
    marker = world.directories["d1"] / "backupd.json"
    marker.write_text(marker.read_text().replace('"tree": "a"', '"tree": "b"'))
    assert "does not match its checksum" in world.attempt("d1").error


@pytest.mark.long
def test_a_commit_that_a_power_cut_undid_is_made_again(world):
    world.set_up(["daemon", "local"])
    world.backup("d1")
    marker = world.directories["d1"] / "backupd.json"
    undone = marker.read_bytes()
    (world.source / "dir0" / "file0.txt").write_text("newer")
    world.backup("d1")
    expected, times = {"d1": describe(world.source)}, world.backup_times()
    marker.write_bytes(undone)
    assert "only the other is complete" in world.attempt("d1").error
    world.run("recover")
    world.assert_intact(expected, times)


@pytest.mark.long
@every_harm
def test_a_damaged_manifest_is_reported_and_replaced(world, harm):
    world.set_up()
    expected = world.fill_devices()
    harm(world.directories["d3"] / "a" / "manifest.zst")
    assert "(the manifest): damaged or missing" in world.run("verify", expect=1).stdout
    assert world.restored("d3") == expected["d3"]
    shutil.rmtree(world.state_dir / "manifests")
    refusal = world.run("restore", "--to", world.new_directory(), expect=1).stderr
    assert "the manifest on d3 is damaged" in refusal
    assert "the next candidate is d2" in refusal
    assert "copied afresh" in world.backup("d3").warnings[0]
    world.run("verify")


def test_a_newer_marker_is_refused_and_left_alone(world):
    world.set_up()
    world.backup("d1")
    (world.directories["d1"] / "backupd.json").write_text(json.dumps({"format": 3}))
    before = describe(world.directories["d1"])
    assert "has format 3, and this backupd reads only up to format 2" in world.attempt("d1").error
    world.run("recover", expect=1)
    assert describe(world.directories["d1"]) == before


def test_a_newer_state_is_refused_and_left_alone(world):
    world.set_up()
    with sqlite3.connect(world.state_dir / "state.db") as database:
        database.execute("PRAGMA user_version = 3")
    for command in ("status", "backup", "recover"):
        assert "upgrade backupd" in world.run(command, expect=1).stderr
    assert database.execute("PRAGMA user_version").fetchone() == (3,)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["local", "rrsync", "daemon"])
def test_one_devices_path_is_enough_after_losing_the_machine(world, kind):
    world.set_up([kind, "local"])
    world.backup("d1")
    expected, entry = describe(world.source), world.settings["devices"][0]
    for lost in (world.source, world.state_dir, world.directories["d2"]):
        shutil.rmtree(lost)
    world.config_path.unlink()
    place = ["--from", entry["path"]]
    place += [
        f"--{key.replace('_', '-')}={value}" for key, value in entry.items() if key not in ("name", "path")
    ]
    assert f"{world.source}\n6 files" in world.run("recover", *place).stdout
    assert f"{world.source}/dir0/file0.txt" in world.run("ls", *place).stdout
    world.run("verify", *place)
    world.run("restore", *place, "--to", target := world.new_directory())
    assert describe(world.source_in(target)) == expected


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_an_old_marker_does_not_cost_the_backup_that_came_after_it(world, kind):
    world.set_up([kind], max_backups=5)
    first, marker = world.backup().backup, world.directories["d1"] / "backupd.json"
    old = marker.read_bytes()
    (world.source / "only copy").write_text("precious")
    second, expected = world.backup().backup, describe(world.source)
    (world.source / "only copy").unlink()
    marker.write_bytes(old)
    assert not world.attempt().succeeded
    assert "older than its newest backup" in world.run("status").stdout
    world.run("recover")
    third = world.backup().backup
    assert list(world.listed("d1")) == [first, second, third]
    assert world.restored("d1", backup_id=second) == expected
