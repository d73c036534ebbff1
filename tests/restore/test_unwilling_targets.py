"""One entry that the target cannot hold or replace costs that entry alone, and is not the backup's fault."""

import os
import resource
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.trees import rewrite_keeping_size_and_time


def causes(world, result):
    return {os.path.relpath(entry["path"], world.source): entry["cause"] for entry in result["refused"]}


def contents(top):
    return {str(path.relative_to(top)): path.read_bytes() for path in top.rglob("*") if path.is_file()}


def damaged_entries(world):
    known = world.job().inventory().find(world.marker("d1")["backup"]["id"])
    return known.damage.problem_count if known.damage else 0


def assert_all_else_is_there(world, target, result, lacking):
    expected = {path: content for path, content in contents(world.source).items() if path not in lacking}
    assert contents(world.source_in(target)) == expected
    assert (result["files"], result["size_bytes"]) == (len(expected), sum(map(len, expected.values())))
    assert list(target.rglob(".backupd-restore-*")) == []


def fill_what_exfat_lacks(top):
    for name in ("README", "readme", "Docs/a", "docs/a", "docs/b", "at 10:30", "é:\n/inside", "shared/plan"):
        (top / name).parent.mkdir(exist_ok=True)
        (top / name).write_text(f"The file {name}.")
    (top / "shared").chmod(0o2775)
    os.link(top / "shared" / "plan", top / "twin")
    os.link(top / "shared" / "plan", top / "a:twin")
    (top / "link").symlink_to("nowhere")
    os.mkfifo(top / "fifo")


@pytest.mark.parametrize("place", ["target", "mounted inside it"])
def test_exfat_costs_only_the_entries_that_it_cannot_hold(world, mounts, place):
    world.set_up(fill=fill_what_exfat_lacks)
    world.backup("d1")
    target = world.new_directory()
    if place != "target":
        world.source_in(target).parent.mkdir(parents=True)
    mounts.new_exfat(world.top / "exfat.img", target if place == "target" else world.source_in(target))
    result = world.json("restore", "--to", target, expect=1)
    found = causes(world, result)
    assert found.pop("link").startswith("a symlink cannot be made there")
    assert found.pop("fifo")
    assert found == {
        "readme": "the filesystem there takes it for README",
        "docs": "the filesystem there takes it for Docs",
        **dict.fromkeys(["at 10:30", "é:\n", "a:twin"], "the filesystem there does not accept this name"),
    }
    assert_all_else_is_there(
        world, target, result, {"readme", "docs/a", "docs/b", "at 10:30", "é:\n/inside", "a:twin"}
    )
    assert "1 hard link could not be made" in result["warnings"][0]
    assert (result["damaged"], damaged_entries(world)) == ([], 0)


def test_more_complaints_than_are_kept_neither_end_a_restore_nor_count_as_damage(world):
    world.set_up()
    world.backup("d1")
    complaint = 'rsync: [generator] link "twin" => file%g failed: Operation not permitted (1)'
    world.put_on_path(
        "rsync",
        f"""case "$*" in *.backupd-restore-*) ;; *) exec {shutil.which("rsync")} "$@";; esac
        {shutil.which("rsync")} --exclude=file0.txt "$@"; seq -f '{complaint}' 30000 >&2; exit 23""",
    )
    result = world.json("restore", "--to", target := world.new_directory(), expect=1)
    assert causes(world, result) == {"dir0/file0.txt": "it did not arrive, amid too many errors"}
    assert_all_else_is_there(world, target, result, ["dir0/file0.txt"])
    assert damaged_entries(world) == 0


def test_real_damage_is_told_apart_from_what_the_target_refuses(world, mounts):
    world.set_up()
    (world.source / "at 10:30").touch()
    world.backup("d1")
    (world.stored("d1") / "dir0" / "file0.txt").unlink()
    rewrite_keeping_size_and_time(world.stored("d1") / "dir1" / "file1.txt")
    mounts.new_exfat(world.top / "exfat.img", target := world.new_directory())
    result = world.json("restore", "--to", target, expect=1)
    assert [Path(path).name for path in result["damaged"]] == ["file0.txt", "file1.txt"]
    assert list(causes(world, result)) == ["at 10:30"]
    assert (result["files"], damaged_entries(world)) == (4, 2)


@pytest.mark.parametrize("kind", ["local", "rrsync"])
def test_files_too_large_for_the_disk_do_not_keep_the_others_out(world, mounts, kind):
    world.set_up([kind, "local"])
    large = {"a [large] é": 3_000_000, "dir1/large": 2_000_000, "dir2/larger": 4_000_000}
    for name, size in large.items():
        (world.source / name).write_bytes(b"x" * size)
    world.backup("d1")
    result = world.json("restore", "--to", target := mounts.tmpfs(world.new_directory(), "1m"), expect=1)
    assert causes(world, result) == dict.fromkeys(large, "No space left on device")
    assert_all_else_is_there(world, target, result, large)
    assert (result["damaged"], damaged_entries(world)) == ([], 0)


def test_a_limit_on_the_size_of_files_costs_those_above_it(world):
    world.set_up()
    (world.source / "a-film").write_bytes(b"x" * 2_000_000)
    world.backup("d1")
    done = world.run(
        "restore", "--to", target := world.new_directory(), expect=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000)),
    )  # fmt: skip
    assert f"left out {world.source_in(target)}/a-film: File too large" in done.stderr
    assert "restored 6 files" in done.stdout


def test_an_immutable_file_or_directory_is_named_and_the_rest_is_replaced(world, mounts):
    world.set_up()
    world.backup("d1")
    world.run("restore", "--to", target := mounts.new_ext4(world.top / "ext4.img", world.new_directory()))
    there = world.source_in(target)
    for path in there.rglob("*.txt"):
        path.write_text("ruined")
    subprocess.run(["chattr", "+i", there / "dir0" / "file0.txt", there / "dir1", there], check=True)
    result = world.json("restore", "--to", target, "--overwrite", expect=1)
    assert causes(world, result) == {
        "dir0/file0.txt": "the file there is immutable (chattr +i)",
        "dir1/file1.txt": "its directory is immutable (chattr +i)",
        "dir1/file4.txt": "its directory is immutable (chattr +i)",
    }
    assert contents(there) == contents(world.source) | dict.fromkeys(causes(world, result), b"ruined")
    assert (result["files"], result["overwritten"], damaged_entries(world)) == (3, 3, 0)


def test_each_filesystem_of_the_target_answers_for_its_own_files(world, mounts):
    world.set_up()
    (world.source / "dir1" / "large").write_bytes(b"x" * 2_000_000)
    world.backup("d1")
    there = world.source_in(target := mounts.tmpfs(world.new_directory(), "1m"))
    subprocess.run(["mount", "-o", "remount,ro", mounts.tmpfs(there / "dir0")], check=True)
    mounts.tmpfs(there / "dir1", "4m")
    result = world.json("restore", "--to", target, expect=1)
    lacking = ["dir0/file0.txt", "dir0/file3.txt"]
    assert causes(world, result) == dict.fromkeys(
        lacking, "nothing can be written there: Read-only file system"
    )
    assert_all_else_is_there(world, target, result, lacking)


def test_bisect_does_not_call_a_backup_clean_whose_copy_is_incomplete(world, mounts):
    world.set_up()
    world.backup("d1")
    (world.source / "implant").write_bytes(b"x" * 2_000_000)
    world.backup("d2")
    scratch = mounts.tmpfs(world.top / "scratch", "1m")
    found = world.json("bisect", "--scratch", scratch, "--test", f"test ! -e .{world.source}/implant")
    assert (found["newest_clean"], found["untested"]) == ("d1", ["d2"])
