"""The single entries that a device would not take, as rsync's complaints tell of them."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress

from scheduler.formats.listing import Entry, parents_of
from scheduler.rsync.complaints import REFUSED_ENTRY
from scheduler.rsync.output import unescape
from scheduler.sources.scan import Scan

_TOO_LARGE = re.compile(rb'\] write failed on "(.*)".*\(27\)$', re.MULTILINE)
_NO_DIRECTORY = re.compile(rb'\] recv_generator: mkdir "(.*)".*\((?:22|36|84)\)$', re.MULTILINE)


class Refusals:
    def __init__(self, scan: Scan) -> None:
        self.size_limit: int | None = None  # The size of the smallest file that was too large.
        self.directories: set[bytes] = set()  # rsync reports these as sent all the same.
        self._listing = scan.listing
        self._locate = scan.roots.locate
        self._lines: set[bytes] = set()

    def note(self, stderr: bytes) -> bool:
        """Return whether it tells of any."""
        lines = [unescape(line) for line in stderr.splitlines() if REFUSED_ENTRY.search(os.fsdecode(line))]
        self._lines.update(lines)
        self.directories.update(entry.path for entry in self._entries_named(_NO_DIRECTORY, stderr))
        return bool(lines)

    def note_too_large(self, stderr: bytes, limit: int | None) -> bool:
        """rsync gives up at such a file. Return whether a call with this `limit` did, and may go on."""
        for entry in self._entries_named(_TOO_LARGE, stderr):
            with suppress(OSError):
                # It may have grown since the scan. If it has shrunk, nothing tells what was too large.
                if (size := os.lstat(self._locate(entry.path)).st_size) >= max(1, entry.stat.size):
                    self.size_limit = min(size, self.size_limit or size)
                    return limit is None or size < limit
        return False

    def _entries_named(self, complaint: re.Pattern[bytes], stderr: bytes) -> Iterator[Entry]:
        """rsync gives the path on the device, which ends with the entry's own."""
        for name in map(unescape, complaint.findall(stderr)):
            tails = (name[slash.start() :] for slash in re.finditer(b"/", name))
            yield from self._listing.find_all([b"/" + name, *tails])[:1]

    def cause_for(self, entry: Entry, has_other_cause: bool) -> str | None:
        """Only the first complaints are kept. One stands for the rest, unless those have another cause."""
        if self.size_limit and entry.stat.is_file and entry.stat.size >= self.size_limit:
            return "too large for its filesystem"
        names = [path[1:] + b'"' for path in (entry.path, *parents_of(entry.path))]
        own = (line for name in names for line in self._lines if name in line)
        if (line := next(own, None) or (None if has_other_cause else next(iter(self._lines), None))) is None:
            return None
        return (
            "a filter at the far end" if line.startswith(b"ERROR") else os.fsdecode(line.rpartition(b": ")[2])
        )
