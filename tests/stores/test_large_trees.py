"""On a local disk, two processes link or copy a large tree, and it shows no difference."""

import errno
import fcntl
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from textwrap import dedent

import pytest

from scheduler.errors import BackupdError
from scheduler.system.forking import map_in_rounds
from scheduler.system.watchdog import StallWatchdog
from tests.support.steps import once_at
from tests.support.trees import describe, edit_awkward, fill_awkward, fill_plain
from tests.support.waiting import wait_until
from tests.support.world import BACKUPD

FILES = 2400
SETTINGS = {"max_backups": 2, "guard": {"enabled": False}}


def fill_large(top):
    """The same parents are missing for both processes at once."""
    for number in range(FILES // 12):
        fill_plain(top / "large" / f"upper{number // 20}" / "middle" / f"lower{number}", 12)


def test_a_first_backup_needs_no_rsync_for_its_plain_files(world):
    world.set_up(["local"], fill_large, **SETTINGS)
    unwilling = world.put_on_path("rsync", f'exec {shutil.which("rsync")} "--exclude=file*.txt" "$@"')
    assert world.json("backup")["copied_files"] == FILES
    unwilling.unlink()
    assert describe(world.stored("d1")) == describe(world.source)
    world.run("verify")


def test_one_whose_files_have_attributes_is_left_to_a_recursing_rsync(world):
    world.set_up(["local"], fill_large, **SETTINGS)
    for path in world.source.rglob("*.txt"):
        os.setxattr(path, "user.label", b"secret")
    world.put_on_path("rsync", f'echo "$@" >> {world.top}/calls; exec {shutil.which("rsync")} "$@"')
    world.run("backup")
    assert "-rR" in (world.top / "calls").read_text().split()
    assert describe(world.stored("d1")) == describe(world.source)


def test_beside_awkward_files_every_generation_stays_exact_and_shares_what_is_unchanged(world):
    world.set_up(["local"], fill_awkward, **SETTINGS)
    copies, inodes = {}, set()
    for change in (fill_large, edit_awkward, lambda top: fill_plain(top / "more", FILES // 2), fill_plain):
        change(world.source)
        copies[world.backup("d1").backup] = describe(world.source)
        for backup_id in world.listed("d1"):
            assert describe(world.stored("d1", backup_id=backup_id)) == copies[backup_id]
        inodes |= {path.stat().st_ino for path in world.stored("d1").glob("large/**/*.txt")}
    assert len(inodes) == FILES
    assert world.restored("d1") == describe(world.source)


def test_files_that_were_deleted_from_the_last_backup_are_copied_again(world):
    world.set_up(["local"], fill_large, **SETTINGS)
    world.backup("d1")
    shutil.rmtree(world.stored("d1") / "large" / "upper3")
    for path in world.stored("d1").rglob("file0.txt"):
        path.unlink()
    assert world.backup("d1").copied_files == 20 * 12 + 180
    assert describe(world.stored("d1")) == describe(world.source)


@pytest.mark.parametrize("step", ["linking unchanged files", "copying"])
def test_a_disk_that_fills_meanwhile_is_named_and_keeps_its_backup(world, mounts, step):
    disk = mounts.tmpfs(world.top / "disk", "64m,nr_inodes=12000")
    world.add_device(directory=disk / "backup")
    world.set_up([], fill_large, **SETTINGS)
    world.backup("d1")
    before = describe(world.source)
    fill_plain(world.source / "more", FILES)

    def take_the_inodes():  # On tmpfs, each link takes one too.
        for number in range(os.statvfs(disk).f_favail - FILES // 2):
            (disk / f"other{number}").touch()

    assert "d1 is full" in world.attempt("d1", report=once_at(step, take_the_inodes)).error
    assert world.restored("d1") == before


def _stop_second_writer(pid, device):
    """Return the id of the forked child that has a directory of the device open, once it is stopped."""
    with suppress(OSError):
        for child in " ".join(map(Path.read_text, Path(f"/proc/{pid}/task").glob("*/children"))).split():
            opened = [fd.readlink() for fd in Path(f"/proc/{child}/fd").iterdir()]
            is_fork = Path(f"/proc/{child}/exe").samefile(f"/proc/{pid}/exe")
            if is_fork and any(path.is_relative_to(device) and "large" in path.parts for path in opened):
                os.kill(int(child), signal.SIGSTOP)
                return int(child)
    return None


def _is_locked(directory):
    fd = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(fd)
    return False


def test_after_a_kill_the_device_stays_locked_while_the_second_process_lives(world):
    world.set_up(["local"], fill_large, **SETTINGS)
    fill_plain(world.source / "large" / "more", 3 * FILES)
    device, second = world.directories["d1"], None
    with subprocess.Popen([BACKUPD, "backup"], env=world.env, stdout=subprocess.DEVNULL) as first:
        while not second and first.poll() is None:
            second = _stop_second_writer(first.pid, device)
        first.kill()
    assert second
    try:
        assert _is_locked(device)
    finally:
        os.kill(second, signal.SIGCONT)
    wait_until(lambda: not _is_locked(device), "the second process to end")
    assert not world.listed("d1")
    assert len(list(device.rglob("*.txt"))) < 4 * FILES
    world.backup("d1")
    assert describe(world.stored("d1")) == describe(world.source)


def test_an_error_in_the_second_process_is_raised_in_the_first(tmp_path):
    first = os.getpid()

    def work(items, beat):
        if os.getpid() != first:
            (tmp_path / "failed").touch()
            raise OSError(errno.ENOSPC, "No space left on device", b"name")
        wait_until((tmp_path / "failed").exists, "the second process to fail")

    with pytest.raises(OSError, match="No space left on device: b'name'"):
        list(map_in_rounds(work, range(4), StallWatchdog(60), per_round=4, worth_sharing=2))


def test_a_second_process_that_is_killed_is_named_as_such(tmp_path):
    first = os.getpid()

    def work(items, beat):
        if os.getpid() != first:
            (tmp_path / "dying").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        wait_until((tmp_path / "dying").exists, "the second process to start")

    with pytest.raises(BackupdError, match="a second process was killed by signal 9"):
        list(map_in_rounds(work, range(4), StallWatchdog(60), per_round=4, worth_sharing=2))


def test_where_no_second_process_may_start_the_first_does_all():
    script = """
        import os, resource, tempfile
        from scheduler.system.forking import map_in_rounds
        from scheduler.system.watchdog import StallWatchdog
        tempfile.tempdir = "/tmp"
        if os.geteuid() == 0:
            os.setuid(65534)  # The limit does not bind root.
        resource.setrlimit(resource.RLIMIT_NPROC, (0, 0))
        print(list(map_in_rounds(lambda items, beat: sum(items), range(4), StallWatchdog(60), 4, 2)))
    """
    assert subprocess.check_output([sys.executable, "-c", dedent(script)], text=True) == "[0, 1, 2, 3]\n"


def test_a_full_disk_names_the_room_that_small_files_really_take(world, mounts):
    disk = mounts.tmpfs(world.top / "disk", "4m")
    world.add_device(directory=disk / "backup")
    world.set_up([], fill_large, **SETTINGS)
    needed_mb = re.search(r"d1 is full: this backup needs ([0-9.]+) MB", world.attempt("d1").error)[1]
    assert float(needed_mb) > FILES * 4096 / 1e6
