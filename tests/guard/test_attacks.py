import dataclasses
import re

import pytest

from scheduler.guard.inspect import remember
from tests.guard.trees import attack, compare

TYPES = ["txt", "gz", "docx", "png", "jpg", "unknown-text", "unknown-binary"]


@pytest.mark.parametrize("extension", TYPES)
@pytest.mark.parametrize(
    "scrambler", ["whole file", "first 256 B", "16 B of every 32", "64 B of every 192, after 512 B"]
)
def test_scrambling_is_caught(make_tree, rng, extension, scrambler):
    tree = make_tree(extension, min_files=5)
    attack(tree, rng, scrambler)
    (evidence,) = tree.inspect()
    assert "turned to noise" in evidence


@pytest.mark.parametrize(
    ("renamer", "expected"), [("new extension", ["noise", "extension"]), ("random name", ["noise"])]
)
def test_renaming_does_not_hide_it(make_tree, rng, renamer, expected):
    tree = make_tree()
    attack(tree, rng, renamer=renamer)
    assert re.findall("noise|extension", " ".join(tree.inspect())) == expected


@pytest.mark.parametrize("footer", [b"", b"key" * 100])
def test_random_names_with_headers_left_alone(make_tree, rng, footer):
    tree = make_tree("jpg", min_files=5)
    for _, path in attack(tree, rng, "64 B of every 192, after 512 B", "random name"):
        with open(path, "ab") as file:
            file.write(footer)
    assert "turned to noise" in tree.inspect()[0]


def test_the_evidence_has_counts_and_printable_examples(make_tree, rng):
    tree = make_tree(files=11)
    (tree.root / "docs/a\n\udcff.txt").write_text("Some prose. " * 50)
    tree.back_up()
    attack(tree, rng, share=1)
    assert tree.inspect() == [
        "12 of 12 files (100%) turned to noise or no longer match their type, "
        r"such as /docs/a\n\xff.txt, /docs/file0.txt, /docs/file1.txt."
    ]


@pytest.mark.parametrize(
    "damage", [lambda blob: None, lambda blob: b"", lambda blob: blob[:-3], lambda blob: b"\2" + blob[1:]]
)
def test_without_a_usable_memory_extensions_still_tell(make_tree, rng, damage):
    tree = make_tree()
    tree.memory = damage(tree.memory)
    attack(tree, rng)
    assert tree.inspect()[0].startswith("10 of 50 files")
    tree.back_up()
    assert tree.inspect() == []


@pytest.mark.parametrize("suffix", [".txt.id-7.locked", ".crypt", ".txt.7z"])
def test_mass_renaming_alone(make_tree, suffix):
    tree = make_tree()
    for path in sorted(tree.root.glob("docs/*"))[:10]:
        path.rename(path.with_suffix(suffix))
    (evidence,) = tree.inspect()
    assert evidence.startswith("10 of 50 files (20%) took on an unfamiliar extension")


def test_renaming_files_of_an_unknown_type_counts_once_they_grow(make_tree):
    tree = make_tree("unknown-text")
    for path in sorted(tree.root.glob("docs/*"))[:10]:
        with path.rename(path.with_suffix(".locked")).open("ab") as file:
            file.write(b"key")
    assert tree.inspect()[0].startswith("10 of 50 files (20%) took on an unfamiliar extension")


@pytest.mark.parametrize("destroy", [lambda path: path.unlink(), lambda path: path.write_bytes(b"")])
def test_mass_deletion_from_exactly_half(make_tree, destroy):
    tree = make_tree()
    paths = sorted(tree.root.glob("docs/*"))
    for path in paths[:24]:
        destroy(path)
    assert tree.inspect() == []
    destroy(paths[24])
    assert tree.inspect()[0].startswith("25 of 50 files (50%) vanished or became empty")


@pytest.mark.parametrize("extension", ["txt", "jpg"])
def test_noise_written_as_base64_is_caught_once(make_tree, rng, extension):
    tree = make_tree(extension)
    attack(tree, rng, "whole file, as base64", share=1)
    assert tree.inspect()[0].startswith("50 of 50 files")
    tree.back_up()
    attack(tree, rng, "whole file, as base64", share=1)
    assert tree.inspect() == []


def test_wiping_with_zeros(make_tree):
    tree = make_tree()
    for path in tree.root.glob("docs/*"):
        path.write_bytes(bytes(path.stat().st_size))
    assert "no longer match their type" in tree.inspect()[0]


def test_a_sample_of_the_changes_is_scaled_up(make_tree, rng):
    tree = make_tree()
    attack(tree, rng)
    changes = dataclasses.replace(tree.changes(), previous_files=5000)
    assert tree.inspect(changes) == []
    assert tree.inspect(dataclasses.replace(changes, scale=100))[0].startswith("About 1,000 of 5,000 files")


def test_reading_and_memory_are_bounded_in_a_larger_tree(make_tree, rng):
    tree = make_tree("unknown-text", files=1500, sample_size=50)
    assert len(tree.memory) < 12_000
    attack(tree, rng)
    assert tree.inspect()[0].startswith("About 300 of 1,500 files (20%)")
    assert "(50 of the 50 that were read)" in tree.inspect()[0]


def test_a_file_scrambled_during_a_backup_is_not_remembered_as_noise(make_tree, rng):
    tree = make_tree()
    attack(tree, rng)
    tree.memory = remember(tree.settings, compare({}, tree.files), tree.locate, None)
    assert tree.inspect()[0].startswith("10 of 50 files")
