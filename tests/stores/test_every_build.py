"""The contract in short, which is quick enough to be run against each far end in $BACKUPD_TEST_RSYNCS."""

import os
import re
import subprocess

import pytest

from scheduler.restore.verify import verify_device
from tests.support.servers import IS_ROOT
from tests.support.trees import describe, edit_awkward, fill_awkward, rewrite_keeping_size_and_time

pytestmark = pytest.mark.every_build


def set_up(world, kinds):
    """Return the first backup's run. A far end without ACLs must say so, and must keep all the rest."""
    world.set_up(kinds, fill_awkward, max_backups=2, guard={"enabled": False})
    about = subprocess.check_output([world.servers.programs / "rsync", "--version"], text=True)
    version = tuple(map(int, re.search(r"(\d+)\.(\d+)\.(\d+)", about).groups()))
    # In a chroot without /proc, an rsync before 3.2.4 may be unable to chmod, and ACLs go with the modes.
    may_lack_acls = "no ACLs" in about or (kinds == ["daemon"] and version < (3, 2, 4))
    if may_lack_acls:
        subprocess.run(["setfacl", "-RPb", world.source], check=True)
    run = world.backup("d1")
    assert "no ACLs" not in about or any("ACLs" in warning for warning in run.warnings)
    assert may_lack_acls or not IS_ROOT or not any("owners" in warning for warning in run.warnings)
    return run


def edit(top):
    edit_awkward(top)
    (top / "dir1" / "file1.txt").rename(top / "dir0" / "moved")


@pytest.mark.parametrize("kind", ["ssh", "rrsync", "daemon"])
def test_a_device_shares_recycles_restores_and_is_mended(world, kind):
    copies = {set_up(world, [kind]).backup: describe(world.source)}
    unmoved = (world.stored("d1") / "dir2" / "file2.txt").stat().st_ino
    edit(world.source)
    copies[world.backup("d1").backup] = describe(world.source)
    assert (world.stored("d1") / "renamed" / "file2.txt").stat().st_ino == unmoved
    for number in range(2):
        (world.source / "dir0" / "day").write_text(str(number))
        run = world.backup("d1")
        assert run.copied_files == 1
        copies[run.backup] = describe(world.source)
    older, newer = world.listed("d1")

    shared = world.stored("d1") / "old"
    rewrite_keeping_size_and_time(shared)
    (world.stored("d1", backup_id=older) / "dir0" / "planted").touch()
    (found,) = world.json("verify", "--repair")["devices"]
    assert set(map(os.path.basename, found["repaired"])) == {"old", "planted"}
    assert shared.samefile(world.stored("d1", backup_id=older) / "old")
    for backup_id in (older, newer):
        assert world.restored("d1", backup_id=backup_id) == copies[backup_id]


@pytest.mark.parametrize("route", ["pull-ssh", "pull-rrsync-ro", "pull-daemon"], indirect=True)
def test_a_source_is_pulled_as_it_is(world, route):
    set_up(world, route[:1])
    edit(world.source)
    world.backup("d1")
    assert world.restored("d1") == describe(world.source)
    job = world.job()
    assert verify_device(job, job.device("d1"))[1].listed == []
