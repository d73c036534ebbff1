"""What must be removed, linked and copied to turn the tree that is there into the one that is wanted."""

import stat
from collections.abc import Iterable, Iterator
from itertools import compress

from msgspec.structs import replace

from scheduler.formats.attributes import UNKNOWN_ATTRIBUTES
from scheduler.formats.difference import changed_pairs
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import COPY_ID, STAT, Directory, Entry, Listing


class Plan:
    """It shrinks as it is carried out, and grows where the sources turn out to have moved on."""

    def __init__(self, listing: Listing) -> None:
        self.to_remove: list[bytes] = []
        self.to_link = EntrySet()
        self.to_copy = EntrySet()  # It holds no directories.
        self.directories_to_send: set[bytes] = set()  # These are missing, or have other attributes.
        self.directories_to_retime: set[bytes] = set()
        self._listing = listing

    def remove(self, path: bytes) -> None:
        self.to_remove.append(path)
        self.reset_directory_time(path.rpartition(b"/")[0])

    def copy_again(self, entry: Entry) -> None:
        """What lies at its path is removed first: it may be shared with a backup, and must not change."""
        self.remove(entry.path)
        self.to_copy.add(entry)

    def copy_whole_groups(self) -> None:
        """rsync keeps hard links only among the files that it copies together."""
        inodes = {row.inode for entry in self.to_copy if (row := entry.stat).links > 1}
        for directory in self._listing.directories.values() if inodes else ():
            for index, (_, _, _, links, _, _, _, inode) in enumerate(STAT.iter_unpack(directory.stats)):
                if links > 1 and inode in inodes and (entry := directory.entry(index)) not in self.to_copy:
                    self.copy_again(entry)

    def reset_directory_time(self, path: bytes) -> None:
        """Adding or removing a name changes a directory's time, which must then be set again."""
        if path:
            self.directories_to_retime.add(path)

    def directory_was_sent(self, path: bytes) -> None:
        self.directories_to_send.discard(path)
        self.directories_to_retime.discard(path)


def make_plan(listing: Listing, present: Iterable[Directory], kinds_left_out: frozenset[int]) -> Plan:
    """`present` describes what the tree holds now. The listing's shared entries have their copy ids."""
    plan, missing, absent = Plan(listing), EntrySet(), dict(listing.directories)
    for before in present:
        if after := absent.pop(before.path, None):
            for was, now in changed_pairs(before, after, with_copy_ids=True):
                if was and now and _can_stay(was, now):
                    _plan_attributes(plan, was, now)
                    continue
                if was:
                    plan.remove(was.path)
                if now:
                    missing.add(now)
    for directory, flags in missing.directories():
        _plan_additions(plan, directory, flags, kinds_left_out)
    for directory in absent.values():
        _plan_additions(plan, directory, bytearray(b"\1") * directory.count, kinds_left_out)
    return plan


def _plan_additions(plan: Plan, directory: Directory, flags: bytearray, left_out: frozenset[int]) -> None:
    """This runs for every entry of a new tree."""
    to_link, to_copy = bytearray(len(flags)), bytearray(len(flags))
    for index, (copy_id,) in compress(enumerate(COPY_ID.iter_unpack(directory.copy_ids)), flags):
        kind = directory.kind_at(index)
        if kind == stat.S_IFDIR:
            plan.directories_to_send.add(directory.entry(index).path)
        elif kind not in left_out:
            (to_link if copy_id else to_copy)[index] = 1
    plan.to_link.add_flagged(directory, to_link)
    plan.to_copy.add_flagged(directory, to_copy)
    if flags:
        plan.reset_directory_time(directory.path)


def take_common_part(old: Iterable[Directory], listing: Listing, common: Listing) -> Iterator[bytes]:
    """Put into `common` what an old tree shares with a new one. Yield the paths whose removal leaves that.

    The new tree's listing is used up on the way, since both together would take twice the memory.
    """
    for before in old:
        if (after := listing.directories.pop(before.path, None)) is None:
            continue
        pairs = list(changed_pairs(before, after, with_copy_ids=True))
        gone = [was for was, now in pairs if was and not (now and _can_stay(was, now))]
        yield from (entry.path for entry in gone)
        common.directories[before.path] = before.without(entry.index for entry in gone) if pairs else after
        if gone and (row := common.find(before.path)):
            parent = common.directories[row.directory.path] = replace(
                row.directory, stats=row.directory.stats[:]
            )
            parent.entry(row.index).stat = row.stat._replace(mtime_ns=0)  # The removals change its time.


def _can_stay(was: Entry, now: Entry) -> bool:
    if stat.S_IFDIR in (was.kind, now.kind):
        return was.kind == now.kind
    return was.copy_id == now.copy_id != 0


def _plan_attributes(plan: Plan, was: Entry, now: Entry) -> None:
    if now.kind != stat.S_IFDIR:
        return
    old, new = was.stat, now.stat
    has_same_rights = (old.mode, old.uid, old.gid) == (new.mode, new.uid, new.gid)
    if has_same_rights and was.attributes == now.attributes != UNKNOWN_ATTRIBUTES:
        plan.reset_directory_time(now.path)
    else:
        plan.directories_to_send.add(now.path)
