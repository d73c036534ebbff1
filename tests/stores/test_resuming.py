"""A backup or a restore that is killed keeps what has arrived, and trusts none of it unchecked."""

import os
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from scheduler.restore.restore import Order, restore
from tests.support.relay import relayed
from tests.support.steps import listed_trees, stop_at, trees
from tests.support.trees import describe, edit_awkward, fill_awkward, rewrite_keeping_size_and_time
from tests.support.waiting import wait_until
from tests.support.world import BACKUPD, TRANSPORTS

MB = 1_000_000
TOTAL = 12 * MB
NO_GUARD = {"guard": {"enabled": False}}


def fill_half_large(top):
    """The large file comes last, so that a kill at 90% leaves most of it, and all the others."""
    for number in range(20):
        (top / f"small-{number}").write_bytes(os.urandom(TOTAL // 40))
    (top / "the large one").write_bytes(os.urandom(TOTAL // 2))


def bytes_below(top):
    sizes = {}
    for parent, _, names in os.walk(top):
        for name in names:
            with suppress(OSError):
                found = os.lstat(os.path.join(parent, name))
                sizes[found.st_ino] = found.st_size
    return sum(sizes.values())


def bytes_written_so_far():
    """To files and pipes, by this process and by those of its children that have ended."""
    return int(Path("/proc/self/io").read_text().split()[3])


class Link:
    """The way to the device d1. A relay counts and stops a far end's bytes, and a local one is slowed."""

    def __init__(self, world, kind):
        self.world, self.relay = world, None
        world.add_device(kind)
        self.device = world.settings["devices"][0]
        if kind != "local":
            self.relay, place = relayed(world.servers, self.device)
            self.device |= place

    def kill_after(self, size, destination, *arguments):
        if self.relay:
            self.relay.reset()
            self.relay.limit = size
        else:
            self.device["bandwidth_limit"] = "4MB/s"
        self.world.configure()
        before = bytes_below(destination)
        with subprocess.Popen([BACKUPD, *map(str, arguments)], env=self.world.env) as process:
            try:
                # A relay counts the protocol's own bytes too, and rsync holds some back before it writes.
                arrived = size - 0.6 * MB if self.relay else size
                wait_until(lambda: bytes_below(destination) - before >= arrived, "the bytes", poll_s=0.005)
                assert not self.relay or self.relay.is_stopped.wait(60)
            finally:
                process.kill()
        assert process.returncode < 0
        if self.relay:
            self.relay.reset()
        wait_until(lambda: not self.world.rsyncs_on("d1"), "rsync to end")
        self.device.pop("bandwidth_limit", None)
        self.world.configure()

    def bytes_sent_by(self, work):
        before = bytes_written_so_far()
        work()
        if self.relay:
            return self.relay.sent + self.relay.received
        return (
            bytes_written_so_far() - before
        ) / 2  # A local rsync writes each byte to a pipe, and to the file.


@pytest.fixture(
    params=["local", "daemon", *(pytest.param(kind, marks=pytest.mark.long) for kind in ("ssh", "rrsync"))]
)
def link(request, world):
    made = Link(world, request.param)
    world.set_up([], fill_half_large, max_backups=3, **NO_GUARD)
    yield made
    if made.relay:
        made.relay.close()


@pytest.mark.also_on("ssh")
def test_a_backup_that_is_killed_at_nine_tenths_sends_less_than_a_fifth_again(world, link):
    link.kill_after(0.9 * TOTAL, world.directories["d1"], "backup")
    sent = link.bytes_sent_by(lambda: world.backup("d1"))
    print(f"sent again: {sent / TOTAL:.1%}")
    assert 0.02 * TOTAL < sent < 0.2 * TOTAL
    assert describe(world.stored("d1")) == world.restored("d1") == describe(world.source)
    assert trees(world) == listed_trees(world)


def test_a_restore_that_is_killed_at_nine_tenths_fetches_less_than_a_fifth_again(world, link):
    world.backup("d1")
    target, job = world.new_directory(), world.job()
    link.kill_after(0.9 * TOTAL, target, "restore", "--to", target)
    sent = link.bytes_sent_by(lambda: restore(job, job.device("d1"), Order(str(target))))
    print(f"sent again: {sent / TOTAL:.1%}")
    assert 0.02 * TOTAL < sent < 0.2 * TOTAL
    assert describe(world.source_in(target)) == describe(world.source)
    assert list(target.rglob(".backupd-restore-*")) == []


def unfinished_source(world):
    return world.source_in(world.directories["d1"] / world.marker("d1")["writer"]["tree"] / "files")


def leave_parts(top):
    """As a killed rsync leaves them, but with a wrong byte in each."""
    part = (top / "the large one").rename(top / ".the large one.Ab3dEf")
    os.truncate(part, 5 * MB)
    with open(part, "r+b") as file:
        file.write(b"rot")
    rewrite_keeping_size_and_time(top / "small-1")
    (top / "small-2").chmod(0o600)
    os.setxattr(top / "small-3", "user.stray", b"1")
    (top / "stray").write_text("never part of the source")


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_what_a_backup_has_left_is_checked_in_content_and_attributes(world, kind):
    world.set_up([kind], fill_half_large, max_backups=3, **NO_GUARD)
    stop_at(world, "writing the manifest")
    leave_parts(unfinished_source(world))
    rewrite_keeping_size_and_time(world.source / "small-4")
    run = world.backup("d1")
    assert (run.copied_files, run.warnings) == (5, ())
    assert describe(world.stored("d1")) == world.restored("d1") == describe(world.source)


def test_what_a_failed_restore_has_left_is_named_and_checked(world):
    world.set_up(["local"], fill_half_large, max_backups=3, **NO_GUARD)
    world.backup("d1")
    script = f'{shutil.which("rsync")} "$@"; case "$*" in *.backupd-restore-*) exit 12;; esac'
    failing, target = world.put_on_path("rsync", script), world.new_directory()
    complaint = world.run("restore", "--to", target, expect=1).stderr
    (private,) = target.iterdir()
    assert f"is kept in {private}" in complaint
    leave_parts(world.source_in(private / "files"))
    failing.unlink()
    world.run("restore", "--to", target)
    assert describe(world.source_in(target)) == describe(world.source)
    assert not private.exists()


def test_a_directory_that_only_has_the_name_of_a_restores_own_is_left_alone(world):
    world.set_up(["local"], max_backups=3)
    world.backup("d1")
    job, target, names = world.job(), world.new_directory(), set()
    restore(job, job.device("d1"), Order(str(target)), lambda *_: names.update(target.glob(".backupd-*")))
    shutil.rmtree(target)
    (private,) = names
    private.mkdir(0o700, parents=True)
    (private / "README.txt").write_text("Someone's own.")
    restore(job, job.device("d1"), Order(str(target)))
    assert describe(world.source_in(target)) == describe(world.source)
    assert os.listdir(private) == ["README.txt"]


@pytest.mark.parametrize(
    "kind",
    [
        kind if kind in ("local", "daemon") else pytest.param(kind, marks=pytest.mark.long)
        for kind in TRANSPORTS
    ],
)
def test_resuming_keeps_every_kind_of_file_through_several_stops_and_changes_no_backup(world, kind):
    world.set_up([kind], fill_awkward, max_backups=3, **NO_GUARD)
    for step in (
        "writing the manifest",
        "clearing the spare tree",
        "checking what an interrupted backup has left",
    ):
        stop_at(world, step)
    first, before = world.backup("d1"), describe(world.source)
    assert first.copied_files == 0
    edit_awkward(world.source)
    stop_at(world, "committing")
    (world.source / "dir1" / "file1.txt").chmod(0o640)  # The unfinished tree has a copy of this one.
    (world.source / "old").chmod(0o600)  # It has the first backup's file for this one.
    second = world.backup("d1")
    assert (second.copied_files, second.warnings) == (2, first.warnings)
    skipped = {b"fifo", b"null"} if kind == "rrsync" else set()
    for run, expected in ((first, before), (second, describe(world.source))):
        assert world.restored("d1", backup_id=run.backup) == expected
        stored = describe(world.stored("d1", backup_id=run.backup))
        assert {path: stored[path] for path in expected.keys() - skipped} == {
            path: expected[path] for path in expected.keys() - skipped
        }
    assert trees(world) == listed_trees(world)


def test_a_part_that_has_another_name_is_not_written_into(world):
    world.set_up(["local"], fill_half_large, max_backups=3, **NO_GUARD)
    stop_at(world, "writing the manifest")
    os.truncate(part := unfinished_source(world) / "the large one", 5 * MB)
    os.link(part, world.top / "other name")
    world.backup("d1")
    assert (world.top / "other name").stat().st_size == 5 * MB
    assert describe(world.stored("d1")) == describe(world.source)


def test_an_interrupted_overwrite_in_place_keeps_the_unchanged_files(world):
    world.add_device(overwrite="in-place")
    world.set_up(["local"])
    world.fill_devices()
    stop_at(world, "copying")
    assert world.backup("d1").copied_files == 1
    assert describe(world.stored("d1")) == describe(world.source)


def test_a_disk_without_hard_links_resumes(world, mounts):
    mounts.new_exfat(world.top / "exfat.img", world.top / "disk")
    world.add_device(directory=world.top / "disk" / "device", overwrite="in-place")
    world.set_up(["local"])
    stop_at(world, "committing")
    assert world.backup("d1").copied_files == 0
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("is_still_wanted", [True, False])
def test_no_backup_goes_for_the_room_that_an_unfinished_tree_takes(world, mounts, is_still_wanted):
    world.add_device(directory=mounts.tmpfs(world.top / "disk", "8m") / "device")
    world.set_up([], max_backups=9, **NO_GUARD)
    for _ in range(2):
        (world.source / "daily").write_bytes(os.urandom(MB))
        world.backup("d1")
    (world.source / "kept").write_text("of use in both cases")
    (world.source / "large").write_bytes(os.urandom(5 * MB))
    stop_at(world, "writing the manifest")
    if not is_still_wanted:
        (world.source / "large").write_bytes(os.urandom(5 * MB))
    run = world.backup("d1")
    assert (run.dropped, run.copied_files) == ((), 0 if is_still_wanted else 2)


@pytest.mark.long
def test_a_daemon_that_refuses_parts_and_serves_one_client_takes_a_backup(world, servers):
    world.set_up(["daemon"], lambda top: [(top / str(n)).touch() for n in range(210)], max_backups=2)
    lock = servers.home / "rsyncd.lock"
    servers.install(module_settings=f"refuse options = partial\nmax connections = 1\nlock file = {lock}")
    try:
        assert world.backup("d1").copied_files == 210
    finally:
        servers.install()
