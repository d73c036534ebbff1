"""The header of a new backup's manifest."""

import grp
import os
import pwd
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from scheduler.formats.attributes import NAMED_GROUP, NAMED_USER, Grant, has_named_grants, read_acls
from scheduler.formats.listing import STAT, Directory
from scheduler.formats.manifest import Header
from scheduler.formats.marker import Marker, Stamp
from scheduler.sources.scan import Scan

_DIRECTORIES_AT_ONCE = 1000
_ROW = np.dtype(
    {
        "names": ["mode", "owner", "size"],
        "formats": ["<u4", "<u8", "<u8"],
        "offsets": [0, 4, 16],
        "itemsize": STAT.size,
    }
)


def make_header(marker: Marker, scan: Scan, stamp: Stamp) -> Header:
    files = size = 0
    for rows in _rows_of(scan.listing.directories.values()):
        sizes = rows["size"][rows["mode"] & 0o170000 == stat.S_IFREG].tolist()
        files += len(sizes)
        size += sum(sizes)
    owners = _local_owners(scan)
    grants = _local_grants(scan)
    uids = {uid for uid, _ in owners} | {grant.number for grant in grants if grant.tag == NAMED_USER}
    gids = {gid for _, gid in owners} | {grant.number for grant in grants if grant.tag == NAMED_GROUP}
    return Header(
        identity=marker.identity,
        stamp=stamp,
        keeps=marker.abilities.keeps,
        sources=tuple(root.source.stored_as for root in scan.roots.all),
        mounts=tuple(os.fsdecode(path or b"/") for path in scan.mounts),
        entries=len(scan.listing),
        files=files,
        size=size,
        sparse=scan.sparse,
        users=_names(uids, lambda uid: pwd.getpwuid(uid).pw_name),
        groups=_names(gids, lambda gid: grp.getgrgid(gid).gr_name),
        pulled=tuple(root.source.stored_as for root in scan.roots.all if root.prefix),
    )


def _rows_of(directories: Iterable[Directory]) -> Iterator[NDArray[np.void]]:
    waiting = iter(directories)
    while batch := list(islice(waiting, _DIRECTORIES_AT_ONCE)):
        yield np.frombuffer(b"".join([directory.stats for directory in batch]), _ROW)


def _local_owners(scan: Scan) -> set[tuple[int, int]]:
    """Each pair of uid and gid. This machine's names say nothing of the owners on another."""
    directories: Iterable[Directory] = scan.listing.directories.values()
    if any(root.prefix for root in scan.roots.all):
        directories = (directory for directory in directories if not scan.roots.is_pulled(directory.path))
    pairs = {pair for rows in _rows_of(directories) for pair in set(rows["owner"].tolist())}
    return {(pair & 0xFFFFFFFF, pair >> 32) for pair in pairs}


def _local_grants(scan: Scan) -> set[Grant]:
    """Files with the same digest have the same ACLs, so only one of each kind is read."""
    examples = {
        entry.attributes[:4]: entry
        for directory in scan.listing.directories.values()
        if directory.attributes and not scan.roots.is_pulled(directory.path)
        for entry in directory.entries()
        if has_named_grants(entry.attributes)
    }
    acls = (acl for entry in examples.values() for acl in read_acls(scan.live_path(entry)).values())
    return {grant for acl in acls for grant in acl}


def _names(numbers: Iterable[int], name_of: Callable[[int], str]) -> dict[str, int]:
    names = {}
    for number in sorted(numbers):
        with suppress(KeyError):
            names[name_of(number)] = number
    return names
