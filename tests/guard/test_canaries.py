import os

import pytest

from scheduler.guard.changes import Changes

CANARY = "/docs/file1.txt"


@pytest.fixture
def tree(make_tree):
    return make_tree(files=3, canaries=(CANARY,))


def test_new_permissions_and_times_are_no_change(tree):
    (tree.root / CANARY[1:]).chmod(0o600)
    os.utime(tree.root / CANARY[1:], (1, 2))
    assert tree.inspect() == []


def test_a_change_beyond_what_is_read_shows_in_the_time(tree):
    path = tree.root / CANARY[1:]
    path.write_bytes(bytes(2**20) + b"old")
    os.utime(path, (1, 2))
    tree.back_up()
    path.write_bytes(bytes(2**20) + b"new")
    assert tree.inspect() == [f"The canary {CANARY} has changed."]


def test_a_change_is_seen_even_if_the_scan_missed_it(tree):
    with open(tree.root / CANARY[1:], "r+b") as file:
        file.write(b"\0")
    assert tree.inspect(Changes(previous_files=3)) == [f"The canary {CANARY} has changed."]
    tree.back_up()
    assert tree.inspect() == []


def test_a_change_is_seen_without_memory(tree):
    tree.memory = None
    assert tree.inspect() == []
    (tree.root / CANARY[1:]).write_text("other")
    assert tree.inspect() == [f"The canary {CANARY} has changed."]


@pytest.mark.parametrize("replace", [str, os.mkfifo, lambda path: path.symlink_to("moved")])
def test_a_canary_that_is_gone_is_reported_until_a_backup_accepts_it(tree, replace):
    path = tree.root / CANARY[1:]
    path.rename(path.with_name("moved"))
    replace(path)
    assert tree.inspect() == [f"The canary {CANARY} is missing or cannot be read."]
    tree.back_up()
    assert tree.inspect() == []
