"""Which files a backup holds: exclusions by pattern, marker and size, and the exceptions to them."""

import os
import shutil

import pytest

from scheduler.config.load import ConfigError
from tests.support.choosing import TAG, make, stored_names
from tests.support.trees import fill_plain

TREE = {
    "a.txt": "a",
    "a.log": "a",
    "keep.log": "a",
    "big.iso": "x" * 3000,
    "docs/b.pdf": "b",
    "docs/deep/c.pdf": "c",
    "docs/deep/c.log": "c",
    "docs/plain/d.txt": "d",
    "cache/CACHEDIR.TAG": TAG,
    "cache/blob": "e",
    "cache/licence/key": "f",
    "fake/CACHEDIR.TAG": "no signature",
    "fake/work": "g",
    "private/.nobackup": "",
    "private/sub/h": "h",
}
DOCS = {name for name in TREE if name.startswith("docs/")}
CASES = {
    "nothing unless set": ({}, set()),
    "caches": ({"exclude_caches": True}, {"cache/blob", "cache/licence/key"}),
    "marker": ({"exclude_if_present": ".nobackup"}, {"private/sub/h"}),
    "size": ({"exclude_larger_than": "2kB"}, {"big.iso"}),
    "size at the limit": ({"exclude_larger_than": "3kB"}, set()),
    "include a name": ({"exclude": "*.log", "include": "keep.log"}, {"a.log", "docs/deep/c.log"}),
    "include a directory": ({"exclude": "*.log", "include": "docs/"}, {"a.log", "keep.log"}),
    "include a large file": ({"exclude_larger_than": "2kB", "include": "*.iso"}, set()),
    "include in a cache": ({"exclude_caches": True, "include": "{top}/cache/licence/key"}, {"cache/blob"}),
    "include below an excluded directory": (
        {"exclude": "docs/", "include": "{top}/docs/**/*.pdf"},
        {"docs/deep/c.log", "docs/plain/d.txt"},
    ),
    "a bare name does not reach into one": ({"exclude": "docs/", "include": "*.pdf"}, DOCS),
    "nothing but": ({"exclude": "*", "include": "*.pdf"}, set(TREE) - {"docs/b.pdf", "docs/deep/c.pdf"}),
}


def expected_names(left_out):
    files = set(TREE) - left_out
    return files | {name[:index] + "/" for name in files for index, one in enumerate(name) if one == "/"}


def settings_of(case, top):
    settings, left_out = CASES[case]
    filled = {key: one.format(top=top) if isinstance(one, str) else one for key, one in settings.items()}
    return filled, expected_names(left_out)


@pytest.mark.parametrize("case", CASES)
def test_a_backup_holds_what_the_keys_choose(world, case):
    make(world.source, TREE)
    settings, expected = settings_of(case, world.source)
    world.set_up(["local"], fill=None, max_backups=3, **settings)
    for _ in range(2):  # The first is copied by recursion, and the second from lists.
        assert world.backup().outcome == "ok"
        assert stored_names(world) == expected


@pytest.mark.parametrize(
    "case", ["caches", "include a directory", "include below an excluded directory", "nothing but"]
)
def test_a_pulled_source_is_chosen_from_alike(world, case):
    world.move_source_behind("daemon")
    make(world.source, TREE)
    settings, expected = settings_of(case, world.source)
    world.set_up(["local"], fill=None, max_backups=3, **settings)
    world.backup()
    assert stored_names(world) == expected


def test_a_pull_leaves_excluded_files_at_the_far_end_and_keeps_no_stale_copy_of_a_grown_one(world):
    world.move_source_behind("daemon")
    make(world.source, TREE)
    settings = {"exclude": "*.log", "include": "keep.log", "exclude_larger_than": "2kB"}
    world.set_up(["local"], fill=None, max_backups=3, **settings)
    world.backup()
    assert [path.name for path in (world.state_dir / "pull").rglob("*.log")] == ["keep.log"]
    make(world.source, {"a.txt": "x" * 5000})
    assert world.backup().degraded
    assert "a.txt" not in stored_names(world)


def test_the_rules_hold_in_a_tree_that_two_processes_scan(world):
    names = [f"many/{number}" for number in range(1100)]
    make(world.source, {f"{name}/big": "x" * 1001 for name in names} | {f"{names[-1]}/sub/keep": "k"})
    include = f"{world.source}/many/*/sub/keep"
    world.set_up(["local"], fill=None, max_backups=3, exclude="many/", include=include)
    world.backup()
    assert stored_names(world) == {"many/", "many/1099/", "many/1099/sub/", "many/1099/sub/keep"}


def test_many_large_files_are_left_out_of_a_first_backup(world):
    make(world.source, {f"big{number}": "x" * 1001 for number in range(250)} | {"sub/small": "s"})
    world.set_up(["local"], fill=None, max_backups=3, exclude_larger_than="1kB")
    assert world.backup().outcome == "ok"
    assert stored_names(world) == {"sub/", "sub/small"}


def test_a_source_that_is_named_in_full_is_backed_up_despite_its_marker(world):
    make(world.source, {"CACHEDIR.TAG": TAG, "blob": "b"})
    world.set_up(["local"], fill=None, max_backups=3, exclude_caches=True)
    world.backup()
    assert stored_names(world) == {"CACHEDIR.TAG", "blob"}


@pytest.mark.parametrize(
    ("change", "told"),
    [({"dir0/file0.txt": "x" * 3000}, "file0.txt (3.0 kB)"), ({"dir0/.nobackup": ""}, "dir0 (.nobackup)")],
)
def test_what_drops_out_by_itself_is_told_of_once(world, change, told):
    world.set_up(["local"], max_backups=5, exclude_larger_than="2kB", exclude_if_present=".nobackup")
    world.backup()
    make(world.source, change)
    run = world.backup()
    assert run.degraded
    assert told in run.warnings[0]
    assert world.backup().outcome == "ok"


@pytest.mark.parametrize("key", [{"exclude_caches": True}, {"exclude_larger_than": "1kB"}, "exclude_from"])
def test_the_guard_takes_a_new_rule_for_no_attack(world, key):
    make(world.source, {f"cache/{number}": "x" * 2000 for number in range(30)} | {"cache/CACHEDIR.TAG": TAG})
    world.set_up(["local"], max_backups=3)
    world.backup()
    make(world.top, {"patterns": "cache/"})
    world.configure(**({key: "patterns"} if isinstance(key, str) else key))
    assert not world.backup().degraded
    assert "cache/0" not in stored_names(world)


@pytest.mark.parametrize("attack", ["marker", "padding", "deletion"])
def test_the_guard_stops_an_attack_that_hides_files_behind_a_rule(world, attack):
    fill_plain(work := world.source / "work", 30)
    settings = {"exclude_caches": True, "exclude_larger_than": "5kB"}
    if attack == "deletion":
        settings |= {"exclude": "work/", "include": f"{work}/dir*/"}
    world.set_up(["local"], max_backups=3, **settings)
    world.backup()
    if attack == "marker":
        make(work, {"CACHEDIR.TAG": TAG})
    elif attack == "padding":
        for path in work.rglob("*.txt"):
            os.truncate(path, 6000)
    else:
        shutil.rmtree(work)
    assert world.attempt().outcome == "blocked"


def test_exclude_from_is_read_at_each_backup_and_a_restore_does_without_it(world):
    make(world.source, TREE)
    (patterns := world.top / "patterns").write_bytes(b"\xef\xbb\xbf# Logs\r\n\r\n*.log \r\n- docs/\r\n")
    world.set_up(["local"], fill=None, max_backups=3, exclude_from="patterns")
    world.backup()
    assert stored_names(world) == expected_names(DOCS | {"a.log", "keep.log"})
    assert "exclude_from: patterns" in (world.directories["d1"] / "config.yaml").read_text()
    patterns.write_text("*.log\n+ keep.log\n")
    assert f'{patterns}:2: "+ keep.log" is a filter rule' in world.attempt().error
    patterns.unlink()
    assert "cannot read the patterns in" in world.attempt().error
    assert "cannot read the patterns in" in world.run("check", "--config-only", expect=1).stdout
    assert b"a.txt" in world.restored("d1")


def test_root_takes_no_patterns_from_a_file_that_others_can_write(world, needs_root):
    make(world.top, {"patterns": "*"})
    os.chmod(world.top / "patterns", 0o666)
    world.set_up(["local"], max_backups=3, exclude_from="patterns")
    assert "can be written by other users" in world.attempt().error


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"include": "*.pdf"}, "only makes exceptions"),
        ({"exclude_if_present": "a/b"}, "expected a plain file name"),
        ({"exclude_larger_than": "500"}, "has no unit"),
        ({"schedule": {"max_age": "3d"}}, "only limits wait_for"),
        ({"schedule": {"wait_for": "mains", "max_age": "1h"}}, "leaves no time to wait"),
        ({"schedule": {"wait_for": "power"}}, "expected one of mains, unmetered"),
    ],
)
def test_a_key_that_cannot_do_what_was_meant_is_refused(world, settings, cause):
    world.add_device()
    world.configure(max_backups=3, **settings)
    with pytest.raises(ConfigError, match=cause):
        world.job()
