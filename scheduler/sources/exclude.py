"""rsync's exclude patterns, matched here so that the scan never enters what is left out."""

import os
import re
from collections.abc import Callable, Sequence

_NOTHING = b"(?!)"
_TOKEN = re.compile(rb"\*+|\\.|\[[!^]?+\]?+(?:\[:[^\]]*:\]|\\.|[^\]\\])*+\]|.", re.DOTALL)
_CLASS_MEMBER = re.compile(rb"\[:([^\]]*):\]|(\\.|.)(?:-(\\.|.))?", re.DOTALL)
_NAMED_CLASSES = {
    b"alnum": rb"0-9A-Za-z",
    b"alpha": rb"A-Za-z",
    b"blank": rb" \t",
    b"cntrl": rb"\x00-\x1f\x7f",
    b"digit": rb"0-9",
    b"graph": rb"\x21-\x7e",
    b"lower": rb"a-z",
    b"print": rb"\x20-\x7e",
    b"punct": rb"\x21-\x2f\x3a-\x40\x5b-\x60\x7b-\x7e",
    b"space": rb"\s",
    b"upper": rb"A-Z",
    b"xdigit": rb"0-9A-Fa-f",
}


def compile_excludes(patterns: Sequence[str]) -> Callable[[bytes, bool], bool] | None:
    """A test of (absolute stored path, is_directory), or None without patterns.

    As in rsync, it judges the entry alone: the caller must not enter an excluded directory.
    """
    if not patterns:
        return None
    encoded = [os.fsencode(pattern) for pattern in patterns if pattern]
    file_matches = _matcher([pattern for pattern in encoded if not pattern.endswith(b"/")])
    for_directories = [pattern.removesuffix(b"/") or b"/" for pattern in encoded]
    directory_matches = _matcher(for_directories)
    # "name/***" stands for the directory as well as for what it holds.
    whole_trees = _any_of([_path_regex(pattern) for pattern in for_directories if pattern.endswith(b"***")])

    def is_excluded(path: bytes, is_directory: bool) -> bool:
        if not is_directory:
            return file_matches(path)
        return path != b"/" and (directory_matches(path) or bool(whole_trees and whole_trees(path + b"/")))

    return is_excluded


def _matcher(patterns: Sequence[bytes]) -> Callable[[bytes], bool]:
    """Sorts the patterns by the cheapest test that decides them. Most need no regular expression."""
    names, paths, endings, name_regexes, path_regexes = set(), set(), [], [], []
    for pattern in patterns:
        is_for_name = b"/" not in pattern and b"**" not in pattern
        if not _has_wildcard(pattern):
            if is_for_name:
                names.add(pattern)
            elif pattern.startswith(b"/"):
                paths.add(pattern)
            else:
                endings.append(b"/" + pattern)
        elif not is_for_name:
            path_regexes.append(_path_regex(pattern))
        elif pattern.startswith(b"*") and not _has_wildcard(pattern[1:]) and b"\\" not in pattern:
            endings.append(pattern[1:])
        else:
            name_regexes.append(_regex(pattern))
    suffixes, name_matches, path_matches = tuple(endings), _any_of(name_regexes), _any_of(path_regexes)

    def matches(path: bytes) -> bool:
        name = path.rpartition(b"/")[2]
        return (
            name in names
            or path.endswith(suffixes)
            or path in paths
            or (name_matches is not None and name_matches(name) is not None)
            or (path_matches is not None and path_matches(path) is not None)
        )

    return matches


def _has_wildcard(pattern: bytes) -> bool:
    return any(wildcard in pattern for wildcard in b"*?[")


def _any_of(regexes: Sequence[bytes]) -> Callable[[bytes], object] | None:
    return re.compile(b"|".join(regexes), re.DOTALL).match if regexes else None


def _path_regex(pattern: bytes) -> bytes:
    return _regex(pattern if pattern.startswith((b"/", b"**")) else b"**/" + pattern)


def _regex(pattern: bytes) -> bytes:
    """After a star, the earliest match is never worse than a later one, so atomic groups commit to it.

    That keeps the time polynomial however many stars there are.
    """
    runs = [[b""]]  # The pattern cut at each **, and each of those parts cut at each *.
    for token in _TOKEN.findall(pattern):
        if token == b"*":
            runs[-1].append(b"")
        elif token.startswith(b"**"):
            runs.append([b""])
        else:
            runs[-1][-1] += _one_byte(token)
    if runs[-1] == [b""] and len(runs) > 1:
        runs.pop()
    else:
        runs[-1][-1] += rb"\Z"
    first, *rest = (run[0] + b"".join(b"(?>[^/]*?%s)" % piece for piece in run[1:]) for run in runs)
    # Nothing follows the last run, so any match of it will do, and a greedy search is the faster.
    return first + b"".join([b"(?>.*?%s)" % run for run in rest[:-1]] + [b".*" + run for run in rest[-1:]])


def _one_byte(token: bytes) -> bytes:
    if token == b"?":
        return b"[^/]"
    if token in (b"[", b"\\"):
        return _NOTHING  # rsync matches nothing with a class or an escape that is left open.
    return _character_class(token[1:-1]) if token.startswith(b"[") else re.escape(token[-1:])


def _character_class(body: bytes) -> bytes:
    is_negated = body.startswith((b"!", b"^"))
    members = b""
    for member in _CLASS_MEMBER.finditer(body[is_negated:]):
        name, low, high = member.groups()
        if name is None:
            members += rb"\x%02x-\x%02x" % (low[-1], max(low[-1], (high or low)[-1]))
        elif name in _NAMED_CLASSES:
            members += _NAMED_CLASSES[name]
        else:
            return _NOTHING
    if not members:
        return _NOTHING
    return b"[^/%s]" % members if is_negated else b"(?!/)[%s]" % members
