"""Reads the metadata of everything in the sources."""

import os
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from scheduler.backup.findings import Findings
from scheduler.backup.roots import Root, Roots
from scheduler.backup.walker import Found, Walker
from scheduler.config.model import Config
from scheduler.errors import BackupdError
from scheduler.formats.listing import STAT, Directory, Listing, stat_of
from scheduler.system.forking import map_in_two_processes
from scheduler.system.pulse import Pulse

_DIRECTORIES_WORTH_SHARING = 1000


@dataclass
class Scan:
    roots: Roots
    exclude: tuple[str, ...]
    listing: Listing = field(default_factory=Listing)
    left_out: list[bytes] = field(default_factory=list)  # Such as the job's own devices and state.
    not_entered: list[bytes] = field(default_factory=list)  # Directories that are stored empty.
    mounts: list[bytes] = field(default_factory=list)
    hole_bytes: int = 0

    @property
    def sparse(self) -> bool:
        return self.hole_bytes > 0


def scan_sources(config: Config, roots: Roots, job_id: str, pulse: Pulse, findings: Findings) -> Scan:
    pulse.step("scanning the sources")
    scan = Scan(roots, config.exclude, Listing(_read_spine(roots)))
    for root in roots.all:
        for found in _read_source(Walker(config, job_id, pulse.beat), root, pulse):
            scan.listing.directories.update((it.path, it) for it in found.directories)
            scan.left_out += found.left_out
            scan.not_entered += found.not_entered
            scan.mounts += found.mounts
            scan.hole_bytes += found.hole_bytes
            for trouble in found.troubles:
                findings.add(*trouble)
    for entry in filter(None, map(scan.listing.find, scan.left_out)):
        entry.mark = 1
    scan.listing.drop_marked(1)
    return scan


def _read_spine(roots: Roots) -> Iterator[Directory]:
    """The directories above the sources, each with only the entries that lead to one."""
    children: dict[bytes, dict[bytes, bytes]] = {}
    for root in roots.all:
        for path in root.lineage():
            parent, _, name = path.rpartition(b"/")
            try:
                found = os.stat(roots.locate(path))
            except OSError as error:
                raise _unreadable(root, error) from error
            children.setdefault(parent, {})[name] = STAT.pack(*stat_of(found))
    for parent, rows in children.items():
        names = sorted(rows)
        yield Directory.of(parent, names, bytearray().join(rows[name] for name in names))


def _read_source(walker: Walker, root: Root, pulse: Pulse) -> Iterator[Found]:
    """Level by level, until there are enough subtrees to keep two processes evenly busy."""
    try:
        waiting = deque(walker.read(root, root.stored, follow=True))
    except OSError as error:
        raise _unreadable(root, error) from error
    if os.path.ismount(os.path.realpath(root.live)):
        walker.found.mounts.append(root.stored)
    while 0 < len(waiting) < _DIRECTORIES_WORTH_SHARING:
        waiting += walker.try_to_read(root, waiting.popleft())
    yield walker.found
    if waiting:
        yield from map_in_two_processes(partial(walker.walk, root), sorted(waiting), pulse)


def _unreadable(root: Root, error: OSError) -> BackupdError:
    return BackupdError(
        f"cannot read the source {root.source.location}: {error.strerror}",
        hint="mount it or mend its permissions, or take it out of `sources`",
    )
