import gzip
import os
import shutil
import subprocess

import pytest

from tests.guard.trees import Watched, attack


def compress(path):
    path.with_name(path.name + ".1.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


def rotate(path):
    path.rename(f"{path}-20260301")
    path.touch()


@pytest.mark.parametrize(
    "change",
    [
        lambda path: path.write_bytes(path.read_bytes()[::-1]),
        lambda path: path.write_text("Grüße, Ærø. " * 99, "cp1252"),
        lambda path: path.write_text(path.read_text(), "utf-16"),
        lambda path: path.write_text(path.read_text(), "utf-16-le"),
        lambda path: path.write_bytes(path.read_bytes() + bytes(500)),
        lambda path: path.rename(path.with_suffix(".md")),
        lambda path: path.rename(f"{path}:2,S"),
        lambda path: path.rename(path.with_name(f"new-{path.name}")),
        lambda path: os.renames(path, path.parent.with_name("moved") / path.name),
        lambda path: path.with_name(f"{path.stem}.enc").write_bytes(os.urandom(999)),
        compress,
        rotate,
    ],
)
def test_everyday_changes_to_every_file(make_tree, change):
    tree = make_tree()
    for path in list(tree.root.glob("docs/*")):
        change(path)
    assert tree.changes().modified or tree.changes().added
    assert tree.inspect() == []


@pytest.mark.parametrize("extension", ["gz", "docx", "png", "jpg", "unknown-binary"])
def test_files_that_trade_contents(make_tree, extension):
    tree = make_tree(extension)
    paths = sorted(tree.root.glob("docs/*"))
    for path, content in zip(paths, [path.read_bytes() for path in paths[::-1]], strict=True):
        path.write_bytes(content)
    assert tree.inspect() == []


@pytest.mark.parametrize("keeps_inode", [True, False])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("cur/{}.R1.laptop:2,S", "cur/{}.R1.laptop,U=7:2,S"),
        ("cur/{}.R1.example.org!2,", "cur/{}.R1.example.org,U=7,FMD5=7e33!2,RS"),
        ("new/{}.M1P2.mail,S=9", "cur/{}.M1P2.mail,S=9,W=10:2,S"),
        ("data/{}.jsonl", "data/{}.ndjson"),
        ("camera/IMG_{}.jpg", "album/holiday-{}.jpg"),
    ],
)
def test_new_names_for_the_same_bytes(tmp_path, before, after, keeps_inode):
    paths = [(tmp_path / before.format(number), tmp_path / after.format(number)) for number in range(40)]
    for old, new in paths:
        old.parent.mkdir(exist_ok=True)
        new.parent.mkdir(exist_ok=True)
        old.write_text(f"Subject: {old.name}\n\nHello.\n")
    tree = Watched(tmp_path)
    for old, new in paths:
        (os.link if keeps_inode else shutil.copy2)(old, new)
    for old, _ in paths:
        old.unlink()
    assert len(tree.changes().removed) == 40
    assert tree.inspect() == []


def test_touching_files_that_were_always_noise(make_tree, rng):
    tree = make_tree(files=1300, scrambled_share=0.005, min_files=5)
    (tree.root / "encrypted").mkdir()
    for number in range(200):
        (tree.root / f"encrypted/{number}.txt").write_bytes(rng.randbytes(500))
    tree.back_up()
    for path in tree.root.glob("encrypted/*"):
        os.utime(path, (1, 2))
    assert tree.inspect() == []
    attack(tree, rng, "first 256 B")
    assert "turned to noise" in tree.inspect()[0]


def test_git_gc(tmp_path):
    for number in range(20):
        (tmp_path / f"{number}.txt").write_text(str(number))
    script = "git init -q && git add . && git -c user.name=t -c user.email=t@example.org commit -qm t"
    subprocess.run(script, shell=True, cwd=tmp_path, check=True)
    tree = Watched(tmp_path, deleted_share=0.1)
    subprocess.run(["git", "gc", "-q"], cwd=tmp_path, check=True)
    assert len(tree.changes().removed) >= 20
    assert tree.inspect() == []


def test_noise_that_was_accepted_may_change_again(make_tree, rng):
    tree = make_tree()
    attack(tree, rng, share=1)
    tree.back_up()
    attack(tree, rng, share=1)
    assert tree.inspect() == []


@pytest.mark.parametrize("settings", [{"enabled": False}, {"min_files": 11}, {"scrambled_share": 0.21}])
def test_tuning(make_tree, rng, settings):
    tree = make_tree(**settings)
    attack(tree, rng)
    assert tree.inspect() == []


@pytest.mark.parametrize("replace", [os.mkfifo, os.mkdir, lambda path: path.symlink_to("../noise"), str])
def test_files_that_turn_into_something_else_after_the_scan(make_tree, rng, replace):
    tree = make_tree()
    (tree.root / "noise").write_bytes(rng.randbytes(999))
    attack(tree, rng, share=1)
    changes = tree.changes()
    for path in list(tree.root.glob("docs/*")):
        path.unlink()
        replace(path)
    assert tree.inspect(changes) == []


def test_reading_leaves_access_times_alone(make_tree, rng):
    tree = make_tree()
    victims = [path for path, _ in attack(tree, rng)]
    for path in victims:
        os.utime(path, (1, 2))
    assert tree.inspect()
    assert {os.stat(path).st_atime for path in victims} == {1}
