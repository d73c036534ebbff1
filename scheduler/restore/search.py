"""Finds files by name in every backup, from the manifests alone."""

import fnmatch
import os
import re
from dataclasses import dataclass
from functools import cache

from scheduler.formats.listing import Entry
from scheduler.formats.manifest import Manifest
from scheduler.restore.catalog import Candidate


@dataclass
class Match:
    best: Candidate  # The newest backup that holds it. One marked as infected counts only if all are.
    entry: Entry  # As it is in that backup.
    holders: list[Candidate]  # Newest first.


class Search:
    """Letter case is ignored. A pattern without wildcards may be any part of a name, or of a path."""

    def __init__(self, pattern: str) -> None:
        self.matches: dict[bytes, Match] = {}
        self._is_of_path = "/" in pattern
        if not re.search(r"[*?]|\[.+\]", pattern):
            wanted = f".*{re.escape(pattern.rstrip('/'))}[^/]*\\Z"
        else:
            # A name such as "notes [old].txt" is also found as it is written.
            start = ".*/" if self._is_of_path and not pattern.startswith("/") else ""
            wanted = f"{start}(?:{fnmatch.translate(pattern)}|{re.escape(pattern)}\\Z)"
        self._pattern = re.compile(wanted, re.IGNORECASE | re.DOTALL)
        self._matching = cache(self._find_matching)  # Most directories recur in every backup.

    def look_in(self, candidate: Candidate, manifest: Manifest) -> None:
        """The backups must come newest first."""
        for directory in manifest.directories_where(self._matching):
            for entry in map(directory.entry, self._matching(directory.path, directory.names)):
                match = self.matches.setdefault(entry.path, Match(candidate, entry, []))
                match.holders.append(candidate)
                if match.best.infection and not candidate.infection:
                    match.best, match.entry = candidate, entry

    def _find_matching(self, path: bytes, joined_names: bytes) -> tuple[int, ...]:
        prefix = os.fsdecode(path) + "/" if self._is_of_path else ""
        names = os.fsdecode(joined_names).split("\0") if joined_names else []
        return tuple([index for index, name in enumerate(names) if self._pattern.match(prefix + name)])
