"""Reads the metadata of everything in the sources."""

import os
import stat
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from scheduler.config.model import Config
from scheduler.errors import BackupdError
from scheduler.findings import Findings, Trouble
from scheduler.formats.attributes import read_attribute_digest
from scheduler.formats.listing import (
    STAT,
    Directory,
    Entry,
    Listing,
    is_within,
    parents_of,
    stat_of,
    stored_path,
)
from scheduler.sources.choosing import Chooser, Omissions
from scheduler.sources.ctimes import disguise_zero_ctimes, forget_doubtful_ctimes, forget_mirrored_ctimes
from scheduler.sources.expansion import expand_sources
from scheduler.sources.roots import Root, Roots
from scheduler.sources.selection import Selection
from scheduler.sources.walker import Found, OwnPlaces, Walker
from scheduler.system.forking import map_in_two_processes
from scheduler.system.mount_points import active_mounts, is_bound_onto_itself
from scheduler.system.watchdog import StallWatchdog
from scheduler.text import printable

_DIRECTORIES_WORTH_SHARING = 250
_MOST_RULES_FOR_RSYNC = 200  # It tries each on every file, and they must fit on its command line.
_VIEWS_OF_OTHER_FILES = ("overlay", "squashfs")  # These come and go with containers and snaps.


@dataclass
class Scan:
    """A backup holds exactly what `listing` does.

    `exclude`, `left_out` and `not_entered` only come close to it, for a tool that walks the sources itself.
    """

    roots: Roots
    selection: Selection
    listing: Listing = field(default_factory=Listing)
    omissions: Omissions = field(default_factory=Omissions)
    exclude: tuple[str, ...] = ()
    left_out: list[bytes] = field(default_factory=list)  # Such as the job's own devices and state.
    not_entered: list[bytes] = field(default_factory=list)  # Directories that are stored empty, or nearly.
    mounts: list[bytes] = field(default_factory=list)  # Those that the next backup will expect.
    other_filesystems: set[bytes] = field(default_factory=set)  # Views and btrfs subvolumes count here too.
    vanished: list[bytes] = field(default_factory=list)  # Directories that went while they were scanned.
    anchors: dict[bytes, os.stat_result] = field(default_factory=dict)  # Each source and each mount.
    coarse_directories: set[bytes] = field(default_factory=set)
    timeless_directories: set[bytes] = field(default_factory=set)
    to_reread: frozenset[bytes] = frozenset()  # These are known to differ from a backup that they look like.
    began_ns: int = field(
        default_factory=time.time_ns
    )  # It is compared with ctimes, so it is not the job's clock.

    @property
    def sparse(self) -> bool:
        return any(directory.holes for directory in self.listing.directories.values())

    def is_empty(self, root: Root) -> bool:
        if root.is_file:
            entry = self.listing.find(root.stored)
            return entry is None or (entry.stat.is_file and not entry.stat.size)
        return not self.listing.directories[root.stored].names

    def live_path(self, entry: Entry) -> bytes:
        """A directory gets a closing slash, since a source and its ancestors may be symlinks."""
        return self.roots.locate(entry.path) + (b"/" if entry.kind == stat.S_IFDIR else b"")

    def read_attributes(self, entry: Entry) -> bytes:
        return read_attribute_digest(self.live_path(entry))

    def forget_doubtful_ctimes(self) -> None:
        """Call it once the files are stored, when the ctimes have done their work for this run."""
        for path in self.coarse_directories & self.listing.directories.keys():
            forget_doubtful_ctimes(self.listing.directories[path], self.began_ns)
        # Telling a fine ctime that mirrors the mtime takes a look at every file, so only FUSE gets one.
        fuse = {mount.device_number for mount in active_mounts().values() if mount.kind.startswith("fuse")}
        for anchor, found in self.anchors.items():
            if found.st_dev in fuse:
                forget_mirrored_ctimes(self._directories_on(anchor))
        for path in self.timeless_directories & self.listing.directories.keys():
            disguise_zero_ctimes(self.listing.directories[path])

    def _directories_on(self, anchor: bytes) -> Iterator[Directory]:
        """Those at and below an anchor that lie below no nearer one."""
        for path, directory in self.listing.directories.items():
            if is_within(path, anchor):
                nearest = next((place for place in (path, *parents_of(path)) if place in self.anchors), b"")
                if nearest == anchor:
                    yield directory

    def require_still_mounted(self) -> None:
        """Raise if a source, or a filesystem inside one, has gone away since the scan began."""
        for path, before in self.anchors.items():
            with suppress(OSError):
                now = os.stat(self.roots.locate(path) + b"/")
                # An automounter may change the device number, and FUSE the inode number, but not both.
                if now.st_dev == before.st_dev or now.st_ino == before.st_ino:
                    continue
            raise BackupdError(
                f"{printable(path or b'/')} was unmounted or removed during the backup",
                hint="mount it again, and check its disk and cable",
            )


def scan_sources(
    config: Config,
    roots: Roots,
    own_places: OwnPlaces,
    watchdog: StallWatchdog,
    findings: Findings,
    lists_patterns: bool = False,
) -> Scan:
    """With `lists_patterns`, the scan's omissions name what patterns have left out too."""
    watchdog.step("scanning the sources")
    selection = Selection(config)
    walker = Walker(config, Chooser(selection, lists_patterns), own_places, watchdog.beat)
    roots = expand_sources(roots, selection, walker)
    scan = Scan(roots, selection, Listing(_read_spine(roots, walker)))
    _add(scan, walker.found, findings)
    for root in roots.all:
        anchor = root.stored.rpartition(b"/")[0] if root.is_file else root.stored
        try:
            scan.anchors[anchor] = os.stat(roots.locate(anchor) + b"/")
        except OSError as error:
            raise _unreadable(root, error) from error
        if root.is_file:
            continue
        for found in _read_source(walker.afresh(), root, watchdog):
            _add(scan, found, findings)
    scan.listing.remove(scan.left_out)
    _drop_fruitless_directories(scan)
    scan.mounts = sorted(set(_mounts_that_were_read(scan)))
    _describe_omissions_for_rsync(scan)
    for root in roots.nested:
        if scan.listing.find(root.stored) is None:
            message = (
                f"the source {root.source.location} lies inside another, and is missing or left out there"
            )
            findings.remark(message, degraded=True)
    return scan


def _add(scan: Scan, found: Found, findings: Findings) -> None:
    scan.listing.directories.update((directory.path, directory) for directory in found.directories)
    scan.left_out += found.left_out
    scan.not_entered += found.not_entered
    scan.omissions.update(found.omissions)
    scan.other_filesystems.update(found.mounts)
    scan.anchors |= found.mounts
    scan.coarse_directories |= found.coarse_directories
    scan.timeless_directories |= found.timeless_directories
    for trouble, path, cause in found.troubles:
        findings.add(trouble, path, cause)
        if trouble is Trouble.VANISHED:
            scan.vanished.append(path)


def _mounts_that_were_read(scan: Scan) -> Iterator[bytes]:
    """The kernel's table is asked, since a bind mount may show no other device number."""
    mounts = active_mounts()
    points = [
        stored_path(at)
        for at, mount in mounts.items()
        if mount.kind not in _VIEWS_OF_OTHER_FILES and not is_bound_onto_itself(at, mounts)
    ]
    not_entered = set(scan.not_entered)
    for root in scan.roots.all:
        if root.is_file or root.prefix:
            continue
        real = os.path.realpath(root.live)
        if os.path.ismount(real):
            yield root.stored
        top = real.rstrip(b"/")
        inside = (root.stored + point[len(top) :] for point in points if is_within(point, top))
        read = (path for path in inside if path in scan.listing.directories and path not in not_entered)
        yield from (path for path in read if not _holds_only_a_device(scan, path))


def _holds_only_a_device(scan: Scan, mount: bytes) -> bool:
    """The job's own disks come and go, and no file of a source goes with them."""
    if not any(is_within(place, mount) for place in scan.left_out):
        return False
    below = (directory for path, directory in scan.listing.directories.items() if is_within(path, mount))
    return all(entry.stat.is_directory for directory in below for entry in directory.entries())


def _drop_fruitless_directories(scan: Scan) -> None:
    """Drop the excluded directories that were searched in vain for something to include."""
    fruitless: set[bytes] = set()
    for path in sorted(scan.omissions.passed_through, key=len, reverse=True):
        directory = scan.listing.directories.get(path)
        is_fruitless = directory is not None and all(entry.path in fruitless for entry in directory.entries())
        if is_fruitless and path not in scan.roots.spine:
            fruitless.add(path)
    scan.listing.remove(fruitless)


def _describe_omissions_for_rsync(scan: Scan) -> None:
    """This spares a first backup the copying of what it would then remove. The listing alone decides."""
    omissions = scan.omissions
    scan.exclude = scan.selection.exclude
    if len(omissions.oversized) + len(omissions.marked) > _MOST_RULES_FOR_RSYNC:
        scan.exclude = ("*",)  # Its recursion then sends nothing, and all files follow in lists.
    else:
        scan.left_out += omissions.oversized
        scan.not_entered += omissions.marked


def _read_spine(roots: Roots, walker: Walker) -> Iterator[Directory]:
    """The directories above the sources, each with only the entries that are one or lead to one."""
    children: dict[bytes, dict[bytes, bytes]] = {}
    files: dict[bytes, list[Root]] = {}
    for root in roots.all:
        for path in root.lineage():
            parent, _, name = path.rpartition(b"/")
            if name not in (rows := children.setdefault(parent, {})):
                try:
                    rows[name] = STAT.pack(*stat_of(os.stat(roots.locate(path))))
                except OSError as error:
                    raise _unreadable(root, error) from error
        if root.is_file:
            children.setdefault(parent := root.stored.rpartition(b"/")[0], {})
            files.setdefault(parent, []).append(root)
    for parent, rows in children.items():
        single = _read_single_files(walker, parent, files.get(parent, []))
        rows |= {entry.name: STAT.pack(*entry.stat) for entry in single.entries()}
        names = sorted(rows)
        stats = bytearray().join(rows[name] for name in names)
        yield Directory.of(parent, names, stats, single.targets, single.holes)


def _read_single_files(walker: Walker, parent: bytes, files: list[Root]) -> Directory:
    if not files:
        return Directory.of(parent, [], bytearray())
    try:
        return walker.read_files(parent, sorted(root.stored.rpartition(b"/")[2] for root in files))
    except OSError as error:
        raise _unreadable(files[0], error) from error


def _read_source(walker: Walker, root: Root, watchdog: StallWatchdog) -> Iterator[Found]:
    """Level by level, until there are enough subtrees to keep two processes evenly busy."""
    walker.chooser.begin_source(root.stored)
    try:
        waiting = deque(walker.read(root, root.stored, follow=True))
    except OSError as error:
        raise _unreadable(root, error) from error
    while 0 < len(waiting) < _DIRECTORIES_WORTH_SHARING:
        waiting += walker.try_to_read(root, waiting.popleft())
    yield walker.found
    if waiting:
        yield from map_in_two_processes(partial(walker.walk, root), sorted(waiting), watchdog)


def _unreadable(root: Root, error: OSError) -> BackupdError:
    return BackupdError(
        f"cannot read the source {root.source.location}: {error.strerror}",
        hint="mount it or mend its permissions, or take it out of `sources`",
    )
