"""Wildcards in the path of a local source. Nothing here touches a disk."""

import re
from fnmatch import fnmatchcase


def has_wildcard(path: str) -> bool:
    return bool(re.search(r"[*?]|\[[^/]+\]", path))


def name_matches(name: str, pattern: str) -> bool:
    """A name always matches itself, since a directory on the way may have brackets in its name."""
    return name == pattern or fnmatchcase(name, pattern)


def path_matches(path: str, pattern: str) -> bool:
    names, patterns = path.split("/"), pattern.split("/")
    return len(names) == len(patterns) and all(map(name_matches, names, patterns))
