"""Leaves out the names that a device cannot hold."""

import re
from collections.abc import Iterator

from scheduler.findings import Findings, Trouble
from scheduler.formats.listing import Listing
from scheduler.formats.marker import FilesystemFeatures
from scheduler.stores.tree.transports.base import Transport

_NOT_ON_FAT = re.compile(r'[\x00-\x1f"*:<>?\\|\udc80-\udcff]|[. ]$')


def drop_unstorable_names(listing: Listing, transport: Transport, findings: Findings) -> bool:
    """Return whether there were any."""
    unstorable = dict(_misspelt(listing, transport.abilities.keeps)) | dict(_too_long(listing, transport))
    for path, cause in unstorable.items():
        findings.add(Trouble.UNSTORABLE, path, cause)
    listing.remove(unstorable)
    return bool(unstorable)


def _misspelt(listing: Listing, keeps: FilesystemFeatures) -> Iterator[tuple[bytes, str]]:
    """On some filesystems `a` would silently overwrite `A`."""
    if keeps.any_name and keeps.letter_case:
        return
    for directory in listing.directories.values():
        taken = set()
        for entry in directory.entries():
            name = entry.name.decode(errors="surrogateescape")
            folded = name if keeps.letter_case else name.casefold()
            if folded in taken:
                yield entry.path, "another differs from it only in letter case"
            elif not keeps.any_name and _NOT_ON_FAT.search(name):
                yield entry.path, "a character in it is not allowed there"
            taken.add(folded)


def _too_long(listing: Listing, transport: Transport) -> Iterator[tuple[bytes, str]]:
    longest = transport.abilities.longest_name
    for directory in listing.directories.values():
        if len(directory.names) > longest and max(map(len, directory.name_list())) > longest:
            for entry in directory.entries():
                if not transport.has_room_for_name(entry.name):
                    yield entry.path, f"the name is too long: {len(entry.name)} bytes, and {longest} fit"
