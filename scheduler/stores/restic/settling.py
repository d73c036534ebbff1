"""Brings the scan's listing into line with the snapshot, since restic has read the sources later."""

import json
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, field

from scheduler.findings import Findings, Trouble
from scheduler.formats.listing import Entry, parents_of
from scheduler.sources.scan import Scan
from scheduler.stores.restic.extraction import Extraction
from scheduler.stores.restic.hashing import set_content
from scheduler.stores.restic.movement import Movement
from scheduler.stores.restic.runner import Restic
from scheduler.stores.restic.saving import Saved
from scheduler.stores.restic.snapshots import Snapshot


@dataclass
class Settled:
    has_changed: bool = False
    vanished_directories: list[bytes] = field(default_factory=list)
    damaged: list[bytes] = field(default_factory=list)  # They held still, and did not come back whole.


class Settling:
    def __init__(self, restic: Restic, snapshot: Snapshot, scan: Scan, findings: Findings) -> None:
        self._restic = restic
        self._snapshot = snapshot
        self._scan = scan
        self._findings = findings
        self._settled = Settled()
        self._gone: list[bytes] = []

    def settle(self, saved: Saved, movement: Movement, doubted: Collection[bytes]) -> Settled:
        """Whatever may differ from the listing is read back. The `doubted` files are too, as a check."""
        listing, moved = self._scan.listing, set(movement.files)
        if saved.complaint or movement.in_directories or saved.totals != listing.file_totals():
            moved |= self._compare_names(saved.complaint)
        listing.remove(self._gone)
        entries = [entry for entry in listing.find_all(sorted({*moved, *doubted})) if entry.stat.is_file]
        for entry, content in Extraction(self._restic, self._snapshot).read_back(entries):
            if entry.path not in moved:
                if content != (entry.stat.size, entry.hash):
                    self._settled.damaged.append(entry.path)
            elif content is None:
                self._leave_out(entry, "it could not be read back from the repository")
            else:
                self._take(entry, *content)
        listing.remove(self._gone)
        return self._settled

    def _take(self, entry: Entry, size: int, digest: bytes) -> None:
        if digest != entry.hash or size != entry.stat.size:
            self._findings.add(Trouble.UNSETTLED, entry.path)
            self._settled.has_changed = True
        entry.stat = entry.stat._replace(size=size, ctime_ns=0)
        set_content(entry, digest)

    def _compare_names(self, complaint: str) -> set[bytes]:
        """Leave out what the snapshot lacks, and return the files that may be others there."""
        sizes, resized = self._sizes_in_snapshot(), set()
        lacking: set[bytes] = set()
        for entry in self._scan.listing.entries():
            row, below = entry.stat, self._scan.listing.directories.get(entry.path)
            # All else, an empty directory included, is restored from the manifest.
            if not (row.is_file or (below and below.names)) or not lacking.isdisjoint(parents_of(entry.path)):
                continue
            text = entry.path.decode(errors="replace")
            if (size := sizes.get(_key_of(text, row.is_directory))) is None:
                lacking.add(entry.path)
                self._leave_out(entry, complaint or "restic did not store it")
            elif row.is_file and (size != row.size or "\ufffd" in text):  # The name may stand for several.
                resized.add(entry.path)
        return resized

    def _leave_out(self, entry: Entry, cause: str) -> None:
        self._settled.has_changed = True
        self._gone.append(entry.path)
        if entry.stat.is_directory:
            self._settled.vanished_directories.append(entry.path)
        if os.path.lexists(self._scan.live_path(entry)) and not entry.stat.is_directory:
            self._findings.add(Trouble.UNREADABLE, entry.path, cause)
        else:
            self._findings.add(Trouble.VANISHED, entry.path)

    def _sizes_in_snapshot(self) -> dict[int, int]:
        sizes: dict[int, int] = {}
        rest = b""

        def take(chunk: bytes) -> None:
            nonlocal rest
            *lines, rest = (rest + chunk).split(b"\n")
            for node in map(json.loads, lines):
                if node.get("type") in ("file", "dir"):
                    sizes[_key_of(node["path"], node["type"] == "dir")] = node.get("size", 0)

        outcome = self._restic.run(["ls", "--json", "--no-lock", self._snapshot.id], on_output=take)
        if outcome.exit_code or not sizes:
            raise self._restic.failure("list the new snapshot in", outcome)
        return sizes


def _key_of(path: str, is_directory: bool) -> int:
    """restic and Python put different numbers of U+FFFD for bytes that are not UTF-8."""
    return hash((re.sub("\ufffd+", "\ufffd", path) if "\ufffd" in path else path, is_directory))
