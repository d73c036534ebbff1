import os
import shutil

import pytest
import xxhash

from tests.support.trees import fill_awkward, rewrite_keeping_size_and_time


@pytest.fixture
def two_backups(world):
    world.set_up()
    world.backup("d1")
    top = world.source
    rewrite_keeping_size_and_time(top / "dir0" / "file0.txt")
    (top / "dir0" / "file3.txt").chmod(0o600)
    shutil.copy2(top / "dir1" / "file1.txt", top / "same")
    (top / "same").rename(top / "dir1" / "file1.txt")
    shutil.rmtree(top / "dir2")
    (top / "new\nline").touch()
    return world


def changes(world, *arguments):
    found = world.json("diff", *arguments)["changes"]
    return {os.path.relpath(it["path"], world.source): it["change"] for it in found}


@pytest.mark.long
def test_diff_is_the_same_against_the_live_source_and_against_its_backup(two_backups):
    expected = {"dir0/file0.txt": "modified", "dir0/file3.txt": "metadata", "new\nline": "added"}
    expected |= dict.fromkeys(["dir2", "dir2/file2.txt", "dir2/file5.txt"], "removed")
    assert changes(two_backups) == expected
    two_backups.backup("d2")
    assert changes(two_backups) == {}
    for directory in two_backups.directories.values():
        shutil.rmtree(directory)  # Manifests are enough.
    assert changes(two_backups, "d1", "d2") == expected
    assert len(changes(two_backups, "d1", "d2", "--path", two_backups.source / "dir0")) == 2
    assert f"+ {two_backups.source}/new\\nline\n" in two_backups.run("diff", "d1", "d2").stdout


def test_versions_numbers_each_content_once(two_backups):
    two_backups.backup("d2")
    two_backups.backup("d3")

    def column(path):
        lines = two_backups.run("versions", two_backups.source / path).stdout.splitlines()[1:]
        return [(line.split()[0], line.split()[3]) for line in lines]

    assert column("dir0/file0.txt") == [("d1", "1"), ("d2", "2"), ("d3", "2")]
    assert column("dir2/file2.txt") == [("d1", "1"), ("d2", "absent"), ("d3", "absent")]
    assert "no backup holds /never" in two_backups.run("versions", "/never", expect=1).stderr


def test_ls_gives_one_harmless_line_for_each_entry(world):
    world.set_up(fill=fill_awkward)
    world.backup()
    paths = {str(path) for path in world.source.rglob("*")}
    text = world.run("ls", world.source).stdout
    assert len(text.splitlines()) == len(paths)
    assert "\x1b" not in text
    entries = {it["path"]: it for it in world.json("ls", world.source)["entries"]}
    assert entries.keys() == paths
    assert entries[f"{world.source}/linked"]["hash"] == xxhash.xxh128_hexdigest(b"one file, three names")
    assert len(world.run("ls", "--shallow", world.source).stdout.splitlines()) == len(
        os.listdir(world.source)
    )
