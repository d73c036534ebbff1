"""For a dry run: a remote source's names, sizes and times as files without content, which a scan can read."""

import os
import re
import time
from contextlib import closing, suppress

from scheduler.config.model import Config
from scheduler.errors import TransferError
from scheduler.findings import Findings, Trouble
from scheduler.rsync.complaints import judge
from scheduler.rsync.output import unescape
from scheduler.rsync.runner import Rsync
from scheduler.sources.pull import PATH_MAX, SURVIVED, pull_failure
from scheduler.sources.pull_filters import filter_options
from scheduler.sources.roots import Root
from scheduler.sources.selection import CACHE_TAG
from scheduler.system.watchdog import StallWatchdog
from scheduler.text import printable

_ITEM = re.compile(rb"\|.(?P<kind>.)[^|]*\|(?P<size>[0-9]+)\|(?P<time>[^|]*)\|(?P<name>.+)")


def outline_source(config: Config, root: Root, watchdog: StallWatchdog, findings: Findings) -> None:
    """The root must lie in a new, private directory. Only the tags of caches are really fetched."""
    place, lines = root.source.location, list[bytes]()
    watchdog.step(f"listing {place}")
    os.makedirs(root.live)
    with closing(Rsync(place, watchdog)) as rsync:
        ends: list[str | bytes] = [rsync.url(), root.live + b"/"]
        listing = ["-rlDn", *filter_options(config, root.source), "--out-format=|%i|%l|%M|%n", *ends]
        try:
            complaints = judge(f"list {place}", *rsync.attempt(listing, lines.append), SURVIVED)
            paths = [_make_placeholder(root.live, item) for item in map(_ITEM.fullmatch, lines) if item]
            tags = [path for path in paths if config.exclude_caches and path.endswith(b"/" + CACHE_TAG)]
            if tags:
                judge(
                    f"read {place}",
                    *rsync.attempt(["-It", "--max-size=64K", *ends], paths=tags),
                    SURVIVED,
                )
        except TransferError as error:
            raise pull_failure(error) from error
    for line in complaints.unreadable:
        findings.add(Trouble.UNREADABLE, line)


def _make_placeholder(top: bytes, item: re.Match[bytes]) -> bytes:
    """A far end can print such lines itself, so no name may climb, and no symlink is ever made."""
    path = b"/" + unescape(item["name"])
    if b".." in path.split(b"/"):
        raise TransferError(f"the far end listed {printable(path)}, which lies outside the source")
    if len(top + path) >= PATH_MAX:
        return path  # The scan stops far above it, and says so.
    if item["kind"] == b"d":
        os.makedirs(top + path, exist_ok=True)
    elif item["kind"] == b"f":
        with open(top + path, "xb") as file:
            file.truncate(int(item["size"]))
        with suppress(ValueError, OverflowError):
            mtime = time.mktime(time.strptime(item["time"].decode(), "%Y/%m/%d-%H:%M:%S"))
            os.utime(top + path, (mtime, mtime))
    else:
        os.mkfifo(top + path)
    return path
