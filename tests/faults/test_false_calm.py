"""Whatever a command has learnt that bears on restoring reaches `status`, and stays until it is mended."""

import os
import shutil
import subprocess
import time

import pytest

from scheduler.monitoring.status import build_status
from tests.support.trees import describe, fill_plain
from tests.support.waiting import wait_until
from tests.support.world import DAY


def problems(world):
    return {problem.kind: problem.message for problem in build_status(world.job()).problems}


@pytest.mark.parametrize(("options", "is_told"), [({}, True), ({"max_absence": "90d"}, False)])
def test_a_device_that_is_long_unseen_is_asked_for(world, options, is_told):
    world.add_device(max_backups=3, **options)
    world.add_device(max_backups=3)
    world.set_up([]).fill_devices()
    shutil.rmtree(world.directories["d1"])
    told = [world.backup() and problems(world).get("attach") for _ in range(10)]
    assert told[:8] == [None] * 8
    assert (told[9] == "attach d1: it has not been seen for 10d") == is_told


def test_a_mount_that_is_still_missing_is_named_until_it_is_given_up(world, mounts):
    world.set_up()
    (mounts.tmpfs(world.source / "photos") / "inside").touch()
    world.backup()
    mounts.unmount(world.source / "photos")
    for _ in range(3):
        world.backup()
        assert f"no longer mounted: {world.source}/photos" in problems(world)["incomplete"]
    world.backup(allow_empty=True)
    world.backup()
    assert problems(world) == {}


@pytest.mark.parametrize("ending", ["fails", "is killed"])
def test_a_verification_that_could_not_finish_counts_until_one_does(world, ending):
    world.clock.now = time.time() - DAY
    world.set_up(["local"], max_backups=3).backup()
    script = "exit 12" if ending == "fails" else f"touch {world.top}/reading; exec sleep 1000"
    broken = world.put_on_path("rsync", script)
    with subprocess.Popen([world.command, "verify"], env=world.env, stdout=subprocess.DEVNULL) as process:
        if ending == "is killed":
            wait_until((world.top / "reading").exists, "the verification to begin")
            assert problems(world) == {}
            process.kill()
    broken.unlink()
    world.backup()
    assert problems(world)["unverified"].startswith("the verification of d1 could not finish")
    world.run("verify")
    assert problems(world) == {}


@pytest.mark.parametrize("command", [["check"], ["verify"], ["restore", "--dry-run", "--to", "nowhere"]])
def test_what_a_reader_finds_reaches_status(world, command):
    world.set_up().fill_devices()
    (world.directories["d1"] / "backupd.json").write_text("garbage")
    subprocess.run([world.command, *command], env=world.env, cwd=world.top, capture_output=True)
    assert problems(world)["device"] == "d1: the marker is not readable"


def test_a_restore_that_finds_a_manifest_damaged_tells_status(world):
    world.set_up().fill_devices()
    (world.directories["d3"] / "a" / "manifest.zst").write_bytes(b"")
    shutil.rmtree(world.state_dir / "manifests")
    world.run("restore", "--to", world.new_directory(), expect=1)
    assert problems(world)["damage"] == "the backup on d3 has 1 damaged entry"


@pytest.mark.long
def test_a_full_state_disk_runs_on_failure_and_is_not_ok(world, mounts):
    mounts.tmpfs(world.state_dir, "2m")
    world.set_up(hooks={"on_failure": 'echo "$BACKUPD_ERROR" >> alerted'})
    world.run("backup")
    subprocess.run(["dd", "if=/dev/zero", f"of={world.state_dir}/filler", "bs=4096"], capture_output=True)
    world.run("backup", expect=1)
    assert len((world.top / "alerted").read_text().splitlines()) == 1
    done = subprocess.run([world.command, "status", "--check"], env=world.env, capture_output=True, text=True)
    assert done.returncode in (2, 3), done.stdout


def test_status_says_when_it_last_looked(world):
    world.clock.now = time.time() - 3 * DAY - 60
    world.set_up().backup(after_s=0)
    assert "Looked:  at the devices 3d ago" in world.run("status").stdout


def test_a_config_that_the_checker_cannot_read_is_unknown(world):
    world.set_up()
    world.config_path.chmod(0)
    as_user = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    argv = [*as_user, world.command, "-c", world.config_path, "status", "--check"]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert (done.returncode, done.stdout[:38]) == (3, "BACKUPD UNKNOWN - cannot read the conf")


def test_an_after_hook_can_unmount_the_device(world, mounts):
    mounts.tmpfs(world.top / "d1")
    world.set_up(hooks={"after": "umount d1 && mount -t tmpfs none d1"})
    assert world.backup("d1").warnings == ()


def in_namespace(world, script):
    """Run a shell script with mounts of its own, and the command in $0."""
    argv = ["unshare", "--mount", "sh", "-ec", script, world.command]
    return subprocess.run(argv, env=world.env, cwd=world.top, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("place", "preparation"),
    [
        ("/mnt/usb/backup", "mount -t tmpfs none /mnt; mkdir /mnt/usb"),
        ("/media/ann/DISK/backup", "mount -t tmpfs none /media"),
        (
            "my disk/backup",
            "echo /dev/sdz1 $PWD/my'\\\\040'disk ext4 nofail > fstab; mount --bind fstab /etc/fstab",
        ),
    ],
)
def test_init_refuses_what_looks_like_an_empty_mount_point(world, mounts, place, preparation):
    world.configure(devices=[{"name": "usb", "path": place}], max_backups=3)
    done = in_namespace(world, f'{preparation}; ! "$0" init; test ! -e "{place}"; "$0" init --no-mount')
    assert done.returncode == 0, done.stdout + done.stderr
    assert "usb: refused: no disk is mounted" in done.stdout
    assert "usb: claimed" in done.stdout


def test_a_device_is_never_written_to_or_replaced_on_the_disk_under_its_mount_point(world, mounts):
    world.add_device(directory=mounts.tmpfs(disk := world.top / "disk") / "backup")
    world.set_up([], max_backups=3).backup()
    subprocess.run(["cp", "-a", disk / "backup", world.top / "copy"], check=True)
    mounts.unmount(disk)
    assert f"nothing is mounted at {disk}" in world.run("init", "--replace", "d1", expect=1).stdout
    assert os.listdir(disk) == []
    (world.top / "copy").rename(disk / "backup")
    before = describe(disk)
    assert f"nothing is mounted at {disk}" in world.attempt("d1").error
    assert describe(disk) == before
    world.run("recover")  # The user says that it has moved.
    world.backup()


def test_a_reformatted_disk_does_not_count_as_a_backup(world, mounts):
    world.add_device(overwrite="in-place")
    world.add_device(directory=mounts.tmpfs(disk := world.top / "disk") / "backup")
    world.set_up([])
    world.backup("d2")
    world.backup("d1", after_s=10 * DAY)
    mounts.unmount(disk)
    mounts.tmpfs(disk)
    assert "holds the last complete backup" in world.attempt("d1").error
    assert "though a disk is mounted" in problems(world)["device"]
    assert [case.device for case in build_status(world.job()).scenarios] == [None] * 4
    assert "not attached" in world.run("init").stdout
    assert "d2: claimed" in world.run("init", "--replace", "d2").stdout


def test_two_damaged_in_place_devices_do_not_lock_each_other_out(world):
    for _ in range(2):
        world.add_device(overwrite="in-place")
    world.set_up([]).fill_devices()
    for name in world.directories:
        fill_plain(world.stored(name) / "stray", 1)
    world.run("verify", expect=1)
    assert [world.attempt(name).succeeded for name in world.directories] == [True, True]
    world.run("verify")
