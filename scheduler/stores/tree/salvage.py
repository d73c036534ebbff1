"""Checks the files that were taken over from an interrupted run, and goes on with those that are begun."""

from dataclasses import dataclass, field
from itertools import chain

from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Entry
from scheduler.stores.parts import SMALLEST_RESUMED_BYTES
from scheduler.stores.tree.plan import Plan
from scheduler.stores.tree.sender import Sender
from scheduler.stores.tree.transports.base import Transport


@dataclass
class Salvage:
    """Files that lie in the new tree already. None of them has been checked."""

    singles: EntrySet = field(default_factory=EntrySet)  # These have their full size, and one name.
    groups: list[list[Entry]] = field(default_factory=list)  # The same, for all names of one stored file.
    parts: list[Entry] = field(default_factory=list)  # Only the beginning of these is there.


def may_be_resumed(entry: Entry) -> bool:
    """rsync copies the names of a hard-linked file together, so one of them cannot be gone on with."""
    row = entry.stat
    return row.is_file and row.links == 1 and row.size >= SMALLEST_RESUMED_BYTES


def put_to_use(salvage: Salvage, transport: Transport, tree: str, plan: Plan, sender: Sender) -> EntrySet:
    """Return the entries that need no copying. The plan removes what is of no use."""
    accepted = _accept_equal(salvage, transport, sender)
    for entry in chain(salvage.singles, *salvage.groups):
        # A far end takes what lies at the path as the basis of a new file, which then replaces it.
        if entry not in accepted and (transport.is_local or not may_be_resumed(entry)):
            plan.copy_again(entry)
    if transport.is_local:
        begun = [entry for entry in salvage.parts if transport.can_append_to(tree, entry.path)]
        for entry in set(salvage.parts).difference(begun):
            plan.copy_again(entry)
        if begun:
            transport.watchdog.step("going on with large files", len(begun))
            sender.append_to(begun)
    return accepted


def _accept_equal(salvage: Salvage, transport: Transport, sender: Sender) -> EntrySet:
    accepted = EntrySet()
    group_hashes: dict[bytes, bytes] = {}

    def on_equal(entry: Entry, digest: bytes) -> None:
        if entry in salvage.singles:
            sender.accept([entry], digest)
            accepted.add(entry)
        else:
            group_hashes[entry.path] = digest

    count = len(salvage.singles) + sum(map(len, salvage.groups))
    transport.watchdog.step("checking what an interrupted backup has left", count)
    sender.compare(chain(salvage.singles, *salvage.groups), on_equal)
    for names in salvage.groups:
        if all(entry.path in group_hashes for entry in names):
            sender.accept(names, group_hashes[names[0].path])
            for entry in names:
                accepted.add(entry)
    return accepted
