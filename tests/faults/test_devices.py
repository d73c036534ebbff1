"""Devices that are absent, swapped, full, limited or decaying."""

import os
import re
import shutil
import signal

import pytest

from scheduler.monitoring.status import build_status
from scheduler.restore.verify import verify_device
from tests.support.trees import describe, fill_plain, rewrite_keeping_size_and_time
from tests.support.world import DAY, TRANSPORTS, World


def unplug(world, device):
    world.directories[device].rename(world.top / f"{device}-in-a-drawer")
    world.directories[device].mkdir()


def plug_in(world, device):
    world.directories[device].rmdir()
    (world.top / f"{device}-in-a-drawer").rename(world.directories[device])


def device_status(world, name):
    return next(device for device in build_status(world.job()).devices if device.name == name)


@pytest.mark.parametrize("kind", TRANSPORTS)
def test_an_empty_mount_point_is_not_written_to_or_forgotten(world, kind):
    world.set_up([kind, "local"])
    expected, times = world.fill_devices(), world.backup_times()
    unplug(world, "d1")
    assert "is empty or missing" in world.attempt("d1").error
    assert "d1: not attached" in world.run("init").stdout
    assert os.listdir(world.directories["d1"]) == []
    status = device_status(world, "d1")
    assert (status.presence, status.backup_time) == ("absent", times["d1"])
    plug_in(world, "d1")
    world.assert_intact(expected, times)


def test_a_lost_disk_is_replaced_only_when_asked(world):
    world.set_up()
    world.fill_devices()
    unplug(world, "d1")
    assert "d1: claimed" in world.run("init", "--replace", "d1").stdout
    assert world.backup().device == "d1"


def test_swapped_disks_are_not_written_to(world):
    world.set_up()
    expected, times = world.fill_devices(), world.backup_times()

    def swap():
        first, second = world.directories["d1"], world.directories["d2"]
        first.rename(world.top / "aside")
        second.rename(first)
        (world.top / "aside").rename(second)

    swap()
    assert "holds the device 'd2'" in world.attempt("d1").error
    world.run("recover", expect=1)
    assert world.backup().device == "d3"
    assert device_status(world, "d1").backup_time == times["d1"]
    swap()
    del expected["d3"]
    world.assert_intact(expected, times)


@pytest.mark.long
def test_another_jobs_disk_is_not_written_to(world):
    (world.top / "stranger").mkdir()
    stranger = World(world.top / "stranger", None).set_up()
    stranger.backup("d1")
    world.set_up()
    world.fill_devices()
    shutil.rmtree(world.directories["d1"])
    stranger.directories["d1"].rename(world.directories["d1"])
    before = describe(world.directories["d1"])
    assert "belongs to another job" in world.attempt("d1").error
    world.run("init", "--replace", "d1", expect=1)
    shutil.rmtree(world.state_dir)
    assert "belongs to another job" in world.attempt("d1").error
    assert describe(world.directories["d1"]) == before


@pytest.mark.long
def test_a_far_end_that_unmounts_in_mid_run_gets_no_marker(world):
    world.set_up(["ssh", "local"])
    expected, times = world.fill_devices(), world.backup_times()
    run = world.attempt("d1", report=lambda label, *_: unplug(world, "d1") if label == "committing" else None)
    assert run.error == "d1 was detached or changed during the backup"
    plug_in(world, "d1")
    world.assert_intact(expected, times)


def test_the_only_attached_disk_is_not_flushed_and_status_asks_for_another(world):
    world.set_up()
    world.backup("d1")
    world.backup("d2", after_s=60 * DAY)
    world.backup("d3", after_s=DAY)
    precious = world.backup_times()["d1"]
    unplug(world, "d2")
    unplug(world, "d3")
    assert "no device can take a backup now" in world.attempt().error
    status = build_status(world.job())
    assert status.next.device is None
    assert f"attach {status.next.attach} now" in [problem.message for problem in status.problems]
    plug_in(world, status.next.attach)
    assert world.backup().device == status.next.attach
    assert world.marker("d1")["backup"]["stamp"]["started"] == precious


@pytest.mark.parametrize("kind", ["local", "ssh"])
def test_a_full_disk_fails_with_the_space_needed_and_sacrifices_nothing(world, mounts, kind):
    world.add_device(kind)
    mounts.tmpfs(world.directories["d1"], "2m")
    world.set_up(["local", "local"])
    expected, times = world.fill_devices(), world.backup_times()
    (world.source / "large").write_bytes(os.urandom(3_000_000))
    run = world.attempt("d1")
    assert re.search(r"d1 is full: this backup needs 3\.[01] MB of free space", run.error)
    assert "its old backup is intact" in run.hint
    world.assert_intact(expected, times)
    assert shutil.disk_usage(world.directories["d1"]).used < 500_000
    (world.source / "large").unlink()
    world.backup("d1")


def test_a_device_that_keeps_failing_does_not_stop_the_others(world, mounts):
    mounts.tmpfs(world.top / "d1", "1m")
    world.set_up()
    (world.source / "large").write_bytes(os.urandom(2_000_000))
    runs = [world.attempt(after_s=60) for _ in range(4)]
    assert [(run.device, run.outcome) for run in runs] == [("d1", "failed")] * 3 + [("d2", "ok")]


def test_in_place_needs_no_room_beside_the_old_backup(world, mounts):
    world.add_device(directory=mounts.tmpfs(world.top / "small", "3m"), overwrite="in-place")
    world.set_up(["local"])
    with open(world.source / "sparse", "wb") as file:
        file.truncate(20_000)
    world.backup("d2")
    for _ in range(3):
        (world.source / "large").write_bytes(os.urandom(2_000_000))
        world.backup("d1")
        expected = describe(world.source)
        assert world.restored("d1") == expected
    (world.source / "large").write_bytes(os.urandom(4_000_000))
    assert "d1 is too small: the backup needs 4.0 MB" in world.attempt("d1").error
    assert world.restored("d1") == expected


def test_in_place_never_takes_the_last_complete_backup(world):
    world.add_device(overwrite="in-place")
    world.set_up(["local"])
    world.backup("d1")
    assert "holds the last complete backup" in world.attempt("d1").error
    world.backup("d2")
    rewrite_keeping_size_and_time(world.stored("d2") / "dir0" / "file0.txt")
    world.run("verify", expect=1)
    assert "holds the last complete backup" in world.attempt("d1").error


@pytest.mark.long
def test_what_exfat_lacks_is_named_before_the_first_backup(world, mounts):
    mounts.new_exfat(world.top / "exfat.img", world.top / "exfat")
    world.add_device(directory=world.top / "exfat" / "backup")
    world.add_device()
    fill_plain(world.source)
    world.configure()
    refusal = world.run("init", expect=1).stdout
    assert "cannot make hard links" in refusal
    assert "overwrite: in-place" in refusal
    assert "cannot make hard links" in world.attempt("d1").error

    world.settings["devices"][0]["overwrite"] = "in-place"
    world.configure()
    told = world.run("init").stderr
    assert all(word in told for word in ("owners", "symlinks", "hard links", "letter case", "ACLs"))
    (world.source / "link").symlink_to("dir0")
    for name in ("Twin", "twin", "a:b"):
        (world.source / name).write_text(name)
    world.backup("d2")
    for number in range(3):
        (world.source / "dir0" / "file0.txt").write_text(f"version {number}")
        run = world.backup("d1")
        assert (run.outcome, run.degraded) == ("warning", True)
        assert "2 paths left out, as the device cannot hold the name" in run.warnings[0]
        kept = {path: it for path, it in describe(world.source).items() if path not in (b"twin", b"a:b")}
        assert world.restored("d1") == kept
    world.run("verify")


@pytest.mark.long
def test_a_hung_mount_counts_as_absent_and_later_runs_proceed(world, mounts):
    server = mounts.new_exfat(world.top / "exfat.img", world.top / "exfat")
    world.add_device(directory=world.top / "exfat" / "backup", overwrite="in-place")
    world.set_up(["local"])
    world.configure(stall_timeout="2s")
    server.send_signal(signal.SIGSTOP)
    assert "no progress for 2s" in world.run("backup", "--device", "d1", expect=1, timeout=60).stderr
    assert world.json("status")["devices"][0]["presence"] == "absent"
    world.configure(stall_timeout="20s")
    assert world.json("backup")["device"] == "d2"


@pytest.mark.long
def test_a_far_end_that_cannot_delete_is_refused(world):
    world.add_device("rrsync-no-del")
    world.add_device()
    world.configure()
    assert "has been disabled on this server" in world.run("init", expect=1).stdout


@pytest.mark.parametrize("kind", TRANSPORTS)
def test_bit_rot_is_reported_and_never_linked_forward(world, kind):
    world.set_up([kind, "local"])
    world.backup("d1")
    world.backup("d1")
    rewrite_keeping_size_and_time(world.stored("d1") / "dir0" / "file0.txt")
    (world.stored("d1") / "dir1" / "file1.txt").unlink()
    (world.stored("d1") / "planted").touch()
    (found,) = world.json("verify", expect=1)["devices"]
    assert {os.path.relpath(it["path"], world.source): it["problem"] for it in found["damage"]} == {
        "dir0/file0.txt": "content differs",
        "dir1/file1.txt": "missing",
        "planted": "not in the manifest",
    }
    assert build_status(world.job()).summary == "the backup on d1 has 3 damaged entries"
    for _ in range(2):
        assert world.attempt("d1").succeeded
        assert world.restored("d1") == describe(world.source)
    assert build_status(world.job()).health == "ok"


def test_damage_found_during_a_backup_is_not_committed(world):
    world.set_up()
    world.backup("d1")
    rewrite_keeping_size_and_time(world.stored("d1") / "dir0" / "file0.txt")
    job = world.job()
    run = world.attempt(
        "d1", report=lambda label, *_: label == "flushing" and verify_device(job, job.device("d1"))
    )
    assert run.error == "damage was found on d1 during the backup"
    world.backup("d1")
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("kind", ["local", "ssh", "daemon"])
@pytest.mark.parametrize("part", ["dir0", "all"])
def test_a_spare_that_someone_tidied_is_rebuilt(world, kind, part):
    world.set_up([kind, "local"])
    world.backup("d1")
    world.backup("d1")
    spare = world.stored("d1", spare=True)
    shutil.rmtree(spare / "dir0" if part == "dir0" else world.directories["d1"] / "a")
    assert world.attempt("d1").succeeded
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_a_failure_that_repeats_empties_one_in_place_device_only(world, mounts):
    for _ in range(3):
        name = world.add_device("daemon", overwrite="in-place")  # Its room cannot be checked beforehand.
        mounts.tmpfs(world.directories[name], "1m")
    world.set_up([], policy="round-robin")
    expected, times = world.fill_devices(), world.backup_times()
    (world.source / "large").write_bytes(os.urandom(2_000_000))
    world.clock.now += DAY
    assert [world.attempt(after_s=600).device for _ in range(4)] == ["d1", "d1", "d1", None]
    del expected["d1"]
    world.assert_intact(expected, times)


def test_an_in_place_device_with_the_only_sound_backup_is_planned_around(world):
    world.add_device(overwrite="in-place")
    world.set_up(["local"], policy="round-robin")
    world.fill_devices()
    rewrite_keeping_size_and_time(world.stored("d2") / "dir0" / "file0.txt")
    world.run("verify", expect=1)
    assert [world.backup().device for _ in range(2)] == ["d2", "d1"]


def test_an_attribute_that_does_not_fit_is_named_by_every_backup(world, mounts):
    mounts.tmpfs(world.source)
    world.add_device(directory=mounts.new_ext4(world.top / "disk.img", world.top / "disk") / "backup")
    world.set_up(["local"])
    try:
        os.setxattr(large := world.source / "dir0" / "file0.txt", "user.large", bytes(20_000))
    except OSError:
        pytest.skip("needs a tmpfs with user attributes, as in Linux 6.6")
    for _ in range(3):
        assert world.backup("d1").warnings[0].startswith(f"1 path stored without some attribute: {large} (")
    os.removexattr(large, "user.large")
    assert world.backup("d1").warnings == ()
