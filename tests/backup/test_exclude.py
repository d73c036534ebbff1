import os
import random
import subprocess

import pytest

from scheduler.backup.exclude import compile_excludes

NAMES = [
    b"a",
    b"b",
    b"ab",
    b"a.tmp",
    b".cache",
    b"a b",
    b"a*",
    b"[a]",
    b"a\\b",
    b"A1",
    b"\xff",
    b"a\nb",
    b"]",
    b"-",
]
PATTERNS = r"""
    a a/ /a /a/ a/b /a/b a/b/ *.tmp *.tmp/ .cache/ * */ /* /*/a a* *b a*b ? ?? a?b /a/*/b a/* */a ** a** **b
    **/a **/a/ /**/a a/** /a/** a/**/b a**b **/a/** a/*** /a/*** a*** */*** **/b/*** a/***/ [ab] [!a] [^a]*
    [a-b]b [b-a] []] [!]] [a-] [[]a] [[:upper:]][[:digit:]] [[:punct:]] [[:nope:]] [a [] a\* a\b a\\b* *\b
    \[a] a*\ a[!x]b *a*b* **a*/*b**a
""".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    root = os.fsencode(tmp_path_factory.mktemp("tree"))

    def fill(directory, subdirectories):
        for name in NAMES:
            if name in subdirectories[0]:
                os.mkdir(directory + b"/" + name)
                fill(directory + b"/" + name, subdirectories[1:])
            else:
                open(directory + b"/" + name, "wb").close()

    fill(root, [(b"a", b"ab", b".cache"), (b"b", b"a.tmp"), (b"a",), ()])
    return root


def kept_by_rsync(root, patterns):
    listing = subprocess.run(
        [
            "rsync",
            "-rn",
            "--out-format=%n",
            *(f"--exclude={it}" for it in patterns),
            root + b"/",
            root + b".none",
        ],
        capture_output=True,
        check=True,
        env={**os.environ, "LC_ALL": "C"},
    ).stdout
    names = [line.replace(b"\\#012", b"\n").replace(b"\\#377", b"\xff") for line in listing.splitlines()]
    return {b"/" + name.rstrip(b"/") for name in names if name != b"./" and not name.startswith(b"created ")}


def kept_by_us(root, is_excluded, directory=b""):
    kept = set()
    for entry in os.scandir(root + directory):
        path = directory + b"/" + entry.name
        if not is_excluded(path, entry.is_dir()):
            kept |= {path} | (kept_by_us(root, is_excluded, path) if entry.is_dir() else set())
    return kept


@pytest.mark.parametrize("pattern", [*PATTERNS, "a b", "\udcff"])
def test_a_pattern_leaves_out_what_rsync_does(tree, pattern):
    assert kept_by_us(tree, compile_excludes([pattern])) == kept_by_rsync(tree, [pattern])


@pytest.mark.parametrize("seed", range(25))
def test_random_patterns_leave_out_what_rsync_does(tree, seed):
    rng = random.Random(seed)
    pieces = ["a", "a", "b", "b", "/", "/", "*", "*", "**", "?", "[ab]", "[!a]", ".tmp"]
    patterns = ["".join(rng.choices(pieces, k=rng.randint(3, 6))).replace("//", "/b/") for _ in range(3)]
    assert kept_by_us(tree, compile_excludes(patterns)) == kept_by_rsync(tree, patterns)


def test_no_patterns_need_no_test():
    assert compile_excludes([]) is None


def test_the_root_is_never_excluded():
    assert not compile_excludes(["*", "***"])(b"/", True)


@pytest.mark.parametrize("star", ["*", "**", "**a*"])
def test_many_stars_do_not_take_exponential_time(star):
    is_excluded = compile_excludes([(star + "a") * 40 + "b"])
    assert not is_excluded(b"/" + b"a" * 250, False)
    assert is_excluded(b"/" + b"a" * 250 + b"b", False)
