"""Sources that are missing, unreadable or in motion."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.trees import describe, fill_plain
from tests.support.waiting import wait_until
from tests.support.world import BACKUPD, TRANSPORTS


def before_step(step, action):
    """A progress report that acts once, as the named step begins."""
    pending = [action]
    return lambda label, done, total: pending.pop()() if label == step and pending else None


@pytest.mark.long
@pytest.mark.parametrize("source_count", [1, 2])
def test_a_source_that_became_an_empty_mount_point_is_refused(world, source_count):
    fill_plain(other := world.top / "other")
    world.set_up(
        sources=[str(world.source), str(other)][:source_count], hooks={"on_failure": "touch alerted"}
    )
    expected, times = world.fill_devices(), world.backup_times()
    shutil.rmtree(world.source)
    world.source.mkdir()
    refused = world.run("backup", expect=1)
    assert f"the source {world.source} is empty" in refused.stderr
    assert "--allow-empty" in refused.stderr
    assert (world.top / "alerted").exists()
    assert "is empty" in str(world.json("status")["problems"])
    world.assert_intact(expected, times)
    world.run("backup", "--allow-empty", "--device", "d1")
    assert world.restored("d1") == describe(world.source)


def test_an_empty_source_is_refused_when_no_manifest_says_what_it_held(world):
    world.set_up()
    world.backup("d1")
    shutil.rmtree(world.state_dir / "manifests")
    (world.directories["d1"] / "a" / "manifest.zst").unlink()
    shutil.rmtree(world.source)
    world.source.mkdir()
    assert "is empty" in world.attempt().error


def test_a_missing_source_fails_the_run(world):
    world.set_up()
    expected, times = world.fill_devices(), world.backup_times()
    shutil.rmtree(world.source)
    assert world.attempt().error == f"cannot read the source {world.source}: No such file or directory"
    world.assert_intact(expected, times)


@pytest.mark.parametrize("generation", [0, 2])
def test_a_source_that_vanishes_after_the_scan_fails_the_run(world, generation):
    world.set_up()
    for _ in range(generation):
        world.backup("d1")
    times = world.backup_times()
    (world.source / "new").touch()
    run = world.attempt("d1", report=before_step("copying", lambda: shutil.rmtree(world.source)))
    assert run.outcome == "failed"
    assert world.backup_times() == times


@pytest.mark.parametrize("place", [".", "mounted"], ids=["the source", "inside it"])
def test_a_filesystem_unmounted_in_mid_run_fails_the_run(world, mounts, place):
    fill_plain(disk := mounts.tmpfs(world.source / place))
    world.set_up(guard={"enabled": False})
    expected, times = world.fill_devices(), world.backup_times()
    (disk / "new").touch()
    run = world.attempt("d1", report=before_step("copying", lambda: mounts.unmount(disk)))
    assert run.error == f"{disk} was unmounted or removed during the backup"
    world.assert_intact(expected, times)


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_a_directory_that_is_moved_in_mid_run_is_found_by_a_second_scan(world, kind):
    world.set_up([kind, "local"])
    world.backup("d1")
    (world.source / "dir0" / "new").touch()
    move = before_step("copying", lambda: (world.source / "dir0").rename(world.source / "moved"))
    world.backup("d1", report=move)
    assert world.restored("d1") == describe(world.source)


def test_a_source_that_is_emptied_in_mid_run_is_refused_as_it_would_be_before(world):
    world.set_up(guard={"enabled": False})
    expected, times = world.fill_devices(), world.backup_times()
    (world.source / "dir0" / "new").touch()
    empty = before_step(
        "copying", lambda: subprocess.run(["find", world.source, "-mindepth", "1", "-delete"], check=True)
    )
    assert f"the source {world.source} is empty" in world.attempt("d1", report=empty).error
    world.assert_intact(expected, times)


def test_files_that_vanish_in_mid_run_are_shown_to_the_guard(world):
    world.set_up(fill=lambda top: fill_plain(top, 40))
    world.backup("d1")
    delete = before_step("copying", lambda: [path.unlink() for path in list(world.source.rglob("*.txt"))])
    assert world.attempt("d2", report=delete).outcome == "blocked"
    assert world.backup_times()["d2"] is None


def test_a_directory_that_never_stays_fails_the_run_only_if_the_last_backup_has_it(world):
    world.set_up()
    world.backup("d1")

    def come_and_go(path):
        def report(label, done, total):
            if label == "scanning the sources":
                fill_plain(path, 1)
            elif label == "copying":
                shutil.rmtree(path, ignore_errors=True)

        return report

    assert world.attempt("d1", report=come_and_go(world.source / "scratch")).succeeded
    assert "keep vanishing" in world.attempt("d1", report=come_and_go(world.source / "dir0")).error


def test_a_filesystem_inside_a_source_is_backed_up_or_named(world, mounts):
    world.set_up()
    (mounts.tmpfs(world.source / "mounted") / "inside").write_text("on another filesystem")
    assert world.backup("d1").warnings == ()
    assert world.restored("d1") == describe(world.source)
    world.configure(cross_mounts=False)
    (warning,) = world.backup("d2").warnings
    assert warning == f"1 path skipped as another filesystem: {world.source}/mounted (tmpfs)"
    assert os.listdir(world.stored("d2") / "mounted") == []


def test_a_filesystem_that_is_no_longer_mounted_is_named(world, mounts):
    world.set_up()
    (mounts.tmpfs(world.source / "mounted") / "inside").touch()
    world.backup()
    mounts.unmount(world.source / "mounted")
    run = world.backup()
    assert (run.warnings[0], run.degraded) == (f"1 path no longer mounted: {world.source}/mounted", True)


@pytest.mark.parametrize("kind", ["local", "ssh"])
def test_devices_and_state_inside_a_source_are_left_out(world, kind):
    if kind == "ssh":
        world.add_device("ssh", path=f"{world.servers.user}@127.0.0.1:{world.source}/dir0/backup")
        world.directories["d1"] = world.source / "dir0" / "backup"
    else:
        world.add_device(directory=world.source / "dir0" / "backup")
    world.set_up(["local"], state_dir=str(world.source / "state"))
    counts = [world.backup(device).entries for device in ("d1", "d2", "d1", "d2")]
    assert len(set(counts)) == 1
    for device in ("d1", "d2"):
        assert not [path for path in world.restored(device) if b"backup" in path or b"state" in path]


@pytest.mark.parametrize("generation", [0, 2])
@pytest.mark.parametrize("kind", TRANSPORTS)
def test_changes_between_scan_and_copy_leave_a_manifest_that_agrees_with_the_tree(world, kind, generation):
    world.set_up([kind, "local"])
    for _ in range(generation):
        world.backup("d1")
    top = world.source
    for name in ("vanishes", "grows", "turns-directory"):
        (top / name).write_text(name)
    for name in ("directory-vanishes", "turns-file"):
        (top / name).mkdir()
        (top / name / "inside").touch()

    def meddle():
        (top / "vanishes").unlink()
        (top / "grows").write_text("longer than it was")
        (top / "appears").touch()
        (top / "turns-directory").unlink()
        fill_plain(top / "turns-directory")
        shutil.rmtree(top / "directory-vanishes")
        shutil.rmtree(top / "turns-file")
        (top / "turns-file").touch()

    run = world.backup("d1", report=before_step("copying", meddle))
    assert run.outcome == "warning"
    assert "vanished during the backup" in run.warnings[0]
    assert not run.degraded
    world.run("verify", "--device", "d1")
    assert (world.stored("d1") / "grows").read_text() == "longer than it was"
    world.backup("d1")
    assert world.restored("d1") == describe(top)


@pytest.mark.parametrize("kind", ["local", "rrsync"])
def test_a_file_that_never_holds_still_is_stored_and_named(world, kind):
    world.set_up([kind, "local"])
    log = world.source / "busy.log"
    script = "import sys, time\nwhile True: print('more', flush=True); time.sleep(0.001)"
    with open(log, "wb") as output, subprocess.Popen([sys.executable, "-c", script], stdout=output) as writer:
        try:
            wait_until(lambda: log.stat().st_size, "the log to grow")
            run = world.backup("d1")
        finally:
            writer.kill()
    assert run.warnings == (f"1 path changed while being copied, and may be inconsistent: {log}",)
    assert run.degraded
    world.run("verify", "--device", "d1")
    world.backup("d1")
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_unreadable_files_are_named_and_the_rest_is_backed_up(world, kind):
    world.set_up([kind, "local"])
    (world.source / "secret").write_text("no")
    fill_plain(world.source / "private")
    as_user = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    for name in ("secret", "private"):
        (world.source / name).chmod(0)
    for _ in range(3):
        done = subprocess.run(
            [*as_user, BACKUPD, "backup", "--device", "d1"], env=world.env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert "2 paths could not be read" in done.stderr
        assert f"{world.source}/secret (Permission denied)" in done.stderr
    assert "could not be read" in world.run("status", "--check", expect=1).stdout
    world.run("verify")
    assert (world.stored("d1") / "dir0" / "file0.txt").exists()
    (world.source / "private").chmod(0o700)


def test_a_file_with_read_errors_is_left_out_and_named(world):
    if not os.path.exists("/sys/class/net/lo/speed"):
        pytest.skip("needs sysfs, where some files open but cannot be read")
    world.set_up(sources=[str(world.source), os.path.realpath("/sys/class/net/lo")])
    run = world.backup("d1")
    assert "could not be read" in run.warnings[0]
    world.run("verify")
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_a_tree_nested_beyond_reason_does_not_stop_the_backup(world):
    world.set_up()
    subprocess.run(["mkdir", "-p", "deep/" * 300], cwd=world.source, check=True)
    for _ in range(2):
        assert "nested too deeply" in world.backup("d1").warnings[0]
    world.run("verify")
    subprocess.run(["rm", "-rf", world.source / "deep"], check=True)


def test_a_time_beyond_the_year_2262_is_no_obstacle(world):
    world.set_up()
    os.utime(world.source / "dir0" / "file0.txt", (0, 10_000_000_000))
    world.backup("d1")
    assert world.restored("d1", skip=["mtime"]) == describe(world.source, skip=["mtime"])


def test_a_copy_of_a_marker_does_not_hide_its_directory(world):
    world.set_up()
    shutil.copy(world.directories["d1"] / "backupd.json", world.source / "dir0")
    world.backup("d1")
    assert world.restored("d1") == describe(world.source)


def test_a_symlink_too_long_for_rsync_is_left_out_and_named(world):
    world.set_up()
    (deep := world.source.joinpath(*["d" * 200] * 7)).mkdir(parents=True)
    (deep / "long").symlink_to("t" * 4000)
    (deep / "fits").symlink_to("t" * 3000)
    for _ in range(2):
        assert "/long (its path and target are too long)" in world.backup("d1").warnings[0]
    assert os.listdir(world.stored("d1") / deep.relative_to(world.source)) == ["fits"]


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_a_symlink_retargeted_after_the_scan_is_recorded_as_stored(world, kind):
    world.set_up([kind, "local"])
    (link := world.source / "link").symlink_to("one")
    world.backup("d1")
    fill_plain(world.source / "more", 40)
    world.backup("d1", report=before_step("copying", lambda: (link.unlink(), link.symlink_to("two"))))
    world.run("verify")


def test_an_exclude_pattern_that_swallows_a_source_is_named(world):
    world.set_up(exclude=[f"{world.source}/***"])
    run = world.backup()
    assert run.degraded
    assert run.warnings[0].startswith(f"all of the source {world.source} is left out")
    world.configure(exclude=[])
    world.backup()
    world.configure(exclude=[f"{world.source}/**"])
    assert "check `exclude`" in world.attempt().hint


def test_a_pull_skips_other_filesystems_if_told_to(world, mounts):
    fill_plain(remote := world.servers.root / world.top.name)
    (mounts.tmpfs(remote / "mounted") / "inside").touch()
    world.source = remote
    world.set_up(fill=None, sources=[world.servers.place("ssh", remote.name)], cross_mounts=False)
    world.backup("d1")
    assert os.listdir(world.stored("d1") / "mounted") == []
