"""Gives each file of a scan its hash, since restic tells none. Only what may have changed is read."""

import os
import stat
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from scheduler.findings import Findings, Trouble
from scheduler.formats.attributes import UNKNOWN_ATTRIBUTES
from scheduler.formats.difference import changed_pairs, is_same_row, pair_entries
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Directory, Entry
from scheduler.sources.scan import Scan
from scheduler.system.files import hash_file, open_regular
from scheduler.system.watchdog import StallWatchdog

ALGORITHM = "xxh128"


@dataclass
class Hashed:
    read: list[bytes] = field(default_factory=list)  # The regular files that were read.
    left_out: list[bytes] = field(default_factory=list)
    # Some file has other content and looks as it did, so restic too would take it for unchanged.
    has_hidden_change: bool = False


def set_content(entry: Entry, digest: bytes) -> None:
    """restic stores equal content once, so the content names the copy."""
    entry.hash = digest
    entry.copy_id = int.from_bytes(digest[:8]) | 1


def hash_scan(scan: Scan, old: Iterable[Directory], findings: Findings, watchdog: StallWatchdog) -> Hashed:
    """`old` is the listing of restic's parent snapshot. Files that cannot be read leave the scan."""
    unknown, lookalikes = EntrySet(scan.listing.directories.values()), {}
    hashed = Hashed()
    for before in old:
        if after := scan.listing.directories.get(before.path):
            unknown.discard_directory(after)
            for was, now in _inherit(before, after):
                unknown.add(now)
                if was and _looks_the_same(was, now):
                    lookalikes[now.path] = was.hash, was.attributes
    for entry in scan.listing.find_all(scan.to_reread):
        if entry not in unknown:
            unknown.add(entry)
            lookalikes[entry.path] = entry.hash, entry.attributes
    for entry in unknown:
        _read(scan, entry, hashed, findings, watchdog)
        hashed.has_hidden_change |= entry.hash != lookalikes.get(entry.path, (entry.hash,))[0]
    scan.listing.remove(hashed.left_out)
    return hashed


def _inherit(before: Directory, after: Directory) -> Iterator[tuple[Entry | None, Entry]]:
    """Take over what is known of the unchanged entries, and yield the others."""
    if before.names == after.names and UNKNOWN_ATTRIBUTES not in (before.attributes or b""):
        after.hashes, after.copy_ids = before.hashes[:], before.copy_ids[:]
        after.attributes = before.attributes and before.attributes[:]
        yield from ((was, now) for was, now in changed_pairs(before, after) if now)
        return
    for was, now in pair_entries(before, after):
        if was and now and is_same_row(was, now) and was.attributes != UNKNOWN_ATTRIBUTES:
            now.hash = was.hash
            now.copy_id = was.copy_id
            now.attributes = was.attributes
        elif now:
            yield was, now


def _looks_the_same(was: Entry, now: Entry) -> bool:
    """A ctime of zero was not trusted, and restic may have seen the very one that the file has now."""
    old, new = was.stat, now.stat
    is_same_ctime = old.ctime_ns in (0, new.ctime_ns)
    return is_same_ctime and (old.size, old.mtime_ns, old.inode) == (new.size, new.mtime_ns, new.inode)


def _read(scan: Scan, entry: Entry, hashed: Hashed, findings: Findings, watchdog: StallWatchdog) -> None:
    entry.attributes = scan.read_attributes(entry)
    entry.hash = bytes(len(entry.hash))
    entry.copy_id = 0
    watchdog.beat(1)
    if entry.kind != stat.S_IFREG:
        return
    if digest := hash_file(live := scan.live_path(entry), ALGORITHM, watchdog.beat):
        set_content(entry, digest)
        hashed.read.append(entry.path)
        return
    hashed.left_out.append(entry.path)
    if os.path.lexists(live):
        findings.add(Trouble.UNREADABLE, entry.path, _why_unreadable(live))
    else:
        findings.add(Trouble.VANISHED, entry.path)


def _why_unreadable(path: bytes) -> str | None:
    try:
        with open_regular(path) as file:
            while file.read(1 << 20):
                pass
    except OSError as error:
        return error.strerror
    return None
