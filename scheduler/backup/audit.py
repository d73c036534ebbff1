"""The last look at a tree before it is committed."""

from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.local import LocalTransport
from scheduler.formats.layout import kinds_left_out
from scheduler.formats.listing import Listing


def find_mismatch(transport: Transport, listing: Listing, tree: str) -> str | None:
    """How the tree's names differ from the listing's, if they do: someone may have tidied the spare."""
    left_out = kinds_left_out(transport.abilities.keeps)
    if isinstance(transport, LocalTransport) and transport.holds_exactly(
        tree, list(listing.directories.values())
    ):
        return None  # The same answer, sooner.
    found = expected = balance = 0

    def add(path: bytes) -> None:
        nonlocal found, balance
        found, balance = found + 1, balance + hash(path)

    transport.list_paths(tree, add)
    for directory in listing.directories.values():
        names, parent = directory.name_list(), directory.path + b"/"
        if left_out:
            names = [entry.name for entry in directory.entries() if entry.stat.kind not in left_out]
        expected, balance = expected + len(names), balance - sum([hash(parent + name) for name in names])
    if found != expected:
        return f"it holds {found:,} entries, and should hold {expected:,}"
    return "some names differ" if balance else None
