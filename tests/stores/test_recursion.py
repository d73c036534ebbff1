"""Several rsyncs share out a daemon's first backup, and find the files themselves. The scan still decides."""

import os

import pytest

from tests.support.trees import describe, fill_plain


def fill_wide(top):
    for number in range(30):
        fill_plain(top / f"part{number}", 9)
    os.link(top / "part1" / "dir0" / "file0.txt", top / "part28" / "dir1" / "twin")
    (top / "part2").chmod(0o555)


@pytest.mark.long
def test_a_first_backup_in_shares_keeps_hard_links_and_never_sends_what_is_excluded(world):
    world.set_up(
        ["daemon"],
        fill_wide,
        max_backups=2,
        exclude=["part3/", "*.tmp"],
        include=[f"{world.source}/part3/dir0/file0.txt"],
    )
    (world.source / "part4" / "dir0" / "scratch.tmp").touch()
    arrived = []

    def look():
        arrived.extend(str(path) for path in world.directories["d1"].glob("a/files/**/*.t??"))

    world.backup("d1", report=lambda label, done, total: label == "copying" and not done and look())
    assert any("/part4/" in path for path in arrived)
    assert not any("/part3/dir1/" in path or path.endswith(".tmp") for path in arrived)
    restored = world.restored("d1")
    assert restored.items() <= describe(world.source).items()
    assert len([path for path in restored if path.endswith(b".txt")]) == 29 * 9 + 1
    assert describe(world.stored("d1")) == restored
