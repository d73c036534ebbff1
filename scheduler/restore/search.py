"""Finds files by name in every backup, from the manifests alone."""

import fnmatch
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass

from scheduler.formats.listing import Directory, Entry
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
        self._known: dict[tuple[bytes, bytes], list[int]] = {}  # Most directories recur in every backup.

    def look_in(self, candidate: Candidate, manifest: Manifest) -> None:
        """The backups must come newest first."""
        for directory in manifest.directories():
            if (indices := self._known.get(key := (directory.path, directory.names))) is None:
                indices = self._known[key] = list(self._matching(directory))
            for entry in map(directory.entry, indices):
                match = self.matches.setdefault(entry.path, Match(candidate, entry, []))
                match.holders.append(candidate)
                if match.best.infection and not candidate.infection:
                    match.best, match.entry = candidate, entry

    def _matching(self, directory: Directory) -> Iterator[int]:
        prefix = directory.path + b"/" if self._is_of_path else b""
        for index, name in enumerate(directory.name_list()):
            if self._pattern.match(os.fsdecode(prefix + name)):
                yield index
