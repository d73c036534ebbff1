"""Carries out a plan, and mends the listing where the sources have moved on since the scan."""

import os
import stat
from array import array
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import compress

from scheduler.errors import BackupdError, TransferError
from scheduler.findings import Findings, Trouble
from scheduler.formats.attributes import NO_ATTRIBUTES, UNKNOWN_ATTRIBUTES, read_attribute_digest
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import STAT, Directory, Entry, Stat, stat_of
from scheduler.sources.scan import Scan
from scheduler.stores.interface import Filled
from scheduler.stores.tree.items import Item
from scheduler.stores.tree.layout import files_of
from scheduler.stores.tree.plan import Plan
from scheduler.stores.tree.salvage import Salvage, put_to_use
from scheduler.stores.tree.sender import Sender
from scheduler.stores.tree.sharing import Origin
from scheduler.stores.tree.transports.base import Link, Transport
from scheduler.stores.tree.transports.plain_files import are_mostly_plain
from scheduler.system.files import open_regular
from scheduler.text import printable

_LARGEST_RETRIED_BYTES = 256 << 20  # A larger file would only change again.
_FILES_WORTH_A_SHORT_CUT = 64  # For fewer, the time that it saves cannot be felt.
_TREE_WORTH_A_SHORT_CUT = 2000  # A smaller one is sent as fast by one rsync that recurses.


class Filling:
    def __init__(
        self,
        transport: Transport,
        scan: Scan,
        plan: Plan,
        tree: str,
        basis: str | None,
        findings: Findings,
        log: Callable[[EntrySet], None],
    ) -> None:
        """`log` is told which entries are about to be copied."""
        self.unlinked_files: list[bytes] = []  # They were to be shared, and had to be copied.
        self._transport = transport
        self._watchdog = transport.watchdog
        self._scan = scan
        self._listing = scan.listing
        self._plan = plan
        self._tree = tree
        self._basis = basis
        self._findings = findings
        self._sender = Sender(transport, scan, plan, tree, basis, findings)
        self._log = log
        self._copied = EntrySet()
        self._salvaged = EntrySet()
        self._unsettled: dict[bytes, Entry] = {}
        self._left_out: set[bytes] = set()
        self._vanished_directories: list[bytes] = []
        self._sources_moved = False

    def run(
        self,
        origins: Mapping[bytes, Origin],
        may_recurse: bool,
        take_over: Callable[[EntrySet], Salvage | None],
    ) -> Filled:
        """An entry to link that has no origin lies in the basis. With `may_recurse` the tree is empty."""
        self._remove_planned()
        if self._plan.to_link:
            self._link(origins)
            may_recurse = False
        self._plan.copy_whole_groups()
        self._remove_planned()
        if salvage := take_over(self._plan.to_copy):
            self._salvaged = put_to_use(salvage, self._transport, self._tree, self._plan, self._sender)
        elif may_recurse and not self._is_copied_sooner_without_rsync():
            self._log(self._plan.to_copy)
            self._watchdog.step("copying", len(self._listing))
            self._sender.send_everything()
        for is_last_try in (False, True):
            self._copy()
            self._check_sources_held_still(is_last_try)
        self._read_back_unsettled()
        for entry in self._salvaged:
            self._copied.discard(entry)
        sizes = array("Q", (entry.stat.size for entry in self._copied if entry.kind == stat.S_IFREG))
        self._copied.clear()
        self._finish_directories()
        for entry in self._listing.find_all(self._sender.lacking_attributes):
            _mark_as_badly_stored(entry)
        return Filled(self._sources_moved, tuple(self._vanished_directories), len(sizes), sum(sizes))

    def _is_copied_sooner_without_rsync(self) -> bool:
        to_copy = self._plan.to_copy
        if len(to_copy) < _TREE_WORTH_A_SHORT_CUT or not self._transport.takes_plain_files(self._tree):
            return False
        return are_mostly_plain(to_copy, self._scan.roots.locate)

    def _link(self, origins: Mapping[bytes, Origin]) -> None:
        self._watchdog.step("linking unchanged files", len(self._plan.to_link))
        found_elsewhere = defaultdict(list)
        for path, origin in origins.items():
            if (entry := self._listing.find(path)) and entry in self._plan.to_link:
                self._plan.to_link.discard(entry)
                found_elsewhere[files_of(origin.backup.tree)].append(Link(origin.path, entry))
        failed = []
        if self._plan.to_link:
            assert self._basis is not None
            failed += self._transport.link_same_paths(self._basis, self._tree, self._plan.to_link)
            self._plan.to_link.clear()
        for basis, moved in found_elsewhere.items():
            failed += self._transport.link(basis, self._tree, moved)
        for entry in self._listing.find_all(failed):
            self._plan.to_copy.add(entry)
            if entry.stat.is_file:
                self.unlinked_files.append(entry.path)

    def _copy(self) -> None:
        self._plan.copy_whole_groups()
        self._remove_planned()
        if count := len(self._plan.to_copy):
            self._log(self._plan.to_copy)
            self._watchdog.step("copying", count)
            if count >= _FILES_WORTH_A_SHORT_CUT and self._transport.takes_plain_files(self._tree):
                self._copy_plain_files()
        if self._plan.to_copy:
            # This spares a far end one call. Here, most directories need no rsync at all.
            self._sender.send_files(() if self._transport.is_local else self._pending_directories())
        if self._sender.reports_in_doubt:
            self._find_discarded()
        if self._sender.was_cut_short:
            self._sender.was_cut_short = False
            self._copy()

    def _copy_plain_files(self) -> None:
        plan, locate = self._plan, self._scan.roots.locate
        for entry, digest in self._transport.copy_plain_files(self._tree, plan.to_copy, locate):
            self._sender.accept([entry], digest)
            plan.reset_directory_time(entry.directory.path)
            self._watchdog.beat(1)

    def _find_discarded(self) -> None:
        """After a read error rsync reports a file as sent, though the receiver dropped it or kept a part."""
        arrived = EntrySet()

        def confirm(path: bytes) -> None:
            if entry := self._listing.find(path):
                arrived.add(entry)

        def doubt(item: Item) -> None:
            if (entry := self._listing.find(item.path)) and entry.stat.is_file and item.hash != entry.hash:
                arrived.discard(entry)

        self._transport.list_paths(self._tree, confirm)
        if self._sender.may_have_kept_parts and (
            paths := [entry.path for entry in self._sender.sent if entry in arrived]
        ):
            self._transport.describe(self._tree, self._transport.abilities.keeps, doubt, paths)
        for entry in self._sender.sent:
            if entry not in arrived:
                self._sender.sent.discard(entry)
                self._plan.to_copy.add(entry)

    def _check_sources_held_still(self, is_last_try: bool) -> None:
        unsent = list(self._plan.to_copy)
        self._copied.update(self._sender.sent)
        for directory, flags in self._sender.sent.directories():
            self._watchdog.beat()
            with suppress(OSError):
                _pass_unchanged(directory, flags, self._scan.roots.locate(directory.path) + b"/")
        for entry in self._sender.sent:
            self._check_sent(entry, is_last_try)
        self._sender.sent.clear()
        for entry in unsent:
            now = self._stat_again(entry)
            if now and not is_last_try:
                self._try_again(entry, now)
            else:
                self._leave_out(entry, is_unchanged=now == entry.stat)

    def _check_sent(self, entry: Entry, is_last_try: bool) -> None:
        entry.attributes = self._scan.read_attributes(entry)
        now = self._stat_again(entry)
        if now == entry.stat:
            return
        if now is None or is_last_try or now.size > _LARGEST_RETRIED_BYTES:
            self._unsettled[entry.path] = entry
            self._sources_moved = True
            if now:
                self._findings.add(Trouble.UNSETTLED, entry.path)
        else:
            self._try_again(entry, now)

    def _try_again(self, entry: Entry, now: Stat) -> None:
        self._sources_moved |= now != entry.stat
        entry.stat = now
        entry.copy_id = 0
        self._plan.copy_again(entry)

    def _stat_again(self, entry: Entry) -> Stat | None:
        """None if it is gone, or is now of another type."""
        self._watchdog.beat()
        live = self._scan.roots.locate(entry.path)
        try:
            now = stat_of(os.lstat(live))
            if entry.directory.targets and entry.target is not None and now != entry.stat:
                entry.directory.targets[entry.name] = os.readlink(live)
        except OSError:
            return None
        return now if now.kind == entry.kind else None

    def _leave_out(self, entry: Entry, is_unchanged: bool) -> None:
        self._plan.to_copy.discard(entry)
        self._copied.discard(entry)
        self._left_out.add(entry.path)
        self._sources_moved = True
        if not is_unchanged:
            self._findings.add(Trouble.VANISHED, entry.path)
            if entry.kind == stat.S_IFDIR:
                self._vanished_directories.append(entry.path)
            return
        if cause := self._sender.refusals.cause_for(entry, self._sender.source_was_unreadable):
            self._findings.add(Trouble.UNSTORABLE, entry.path, cause)
            return
        if not self._sender.source_was_unreadable:
            raise TransferError(
                f"{self._transport.device.name} silently refused {printable(entry.path)}",
                hint="look for a filter at the far end, or exclude the file",
            )
        try:
            open_regular(self._scan.roots.locate(entry.path)).close()
            self._findings.add(Trouble.UNREADABLE, entry.path, "read error")
        except OSError as error:
            self._findings.add(Trouble.UNREADABLE, entry.path, error.strerror)

    def _read_back_unsettled(self) -> None:
        """The manifest must describe the stored bytes, and only the device knows them."""

        def adopt(item: Item) -> None:
            if entry := self._unsettled.pop(item.path, None):
                if item.kind == b"f":
                    entry.stat = entry.stat._replace(size=item.size)
                entry.hash = item.hash or entry.hash
                _mark_as_badly_stored(entry)
                if entry.directory.targets and item.target:
                    entry.directory.targets[entry.name] = item.target

        if self._unsettled:
            self._watchdog.step("reading back files that changed")
            keeps = self._transport.abilities.keeps
            self._transport.describe(self._tree, keeps, adopt, list(self._unsettled))
        for entry in self._unsettled.values():
            self._leave_out(entry, is_unchanged=False)

    def _finish_directories(self) -> None:
        """Each round may find more that vanished, whose parents then need their times set again."""
        plan = self._plan
        self._drop_what_is_left_out()
        plain = filter(self._is_plain_and_unchanged, self._open_directories(plan.directories_to_send))
        for path in self._transport.make_plain_directories(self._tree, plain):
            plan.directory_was_sent(path)
            plan.reset_directory_time(path.rpartition(b"/")[0])
        retimed = self._open_directories(plan.directories_to_retime - plan.directories_to_send)
        for path in self._transport.set_times(self._tree, retimed):
            plan.directory_was_sent(path)
        while pending := self._pending_directories():
            self._watchdog.step("setting the directories' attributes", len(pending))
            self._sender.send_directories(pending)
            for entry in self._pending_directories():
                if entry.path not in self._sender.of_another_type:
                    self._leave_out_directory(entry)
            self._drop_what_is_left_out()

    def _open_directories(self, paths: set[bytes]) -> list[Entry]:
        """Children come first, since making one changes its parent's time.

        A read-only directory needs rsync, since we may have had to open it up. So does one whose real
        time only the source holds.
        """
        entries = self._listing.find_all(sorted(paths, reverse=True))
        usual = (entry for entry in entries if not entry.stat.is_time_clamped)
        return [entry for entry in usual if entry.stat.mode & 0o700 == 0o700]

    def _is_plain_and_unchanged(self, directory: Entry) -> bool:
        directory.attributes = self._scan.read_attributes(directory)
        return directory.attributes == NO_ATTRIBUTES and self._stat_again(directory) == directory.stat

    def _pending_directories(self) -> list[Entry]:
        plan = self._plan
        return self._listing.find_all(sorted(plan.directories_to_send | plan.directories_to_retime))

    def _leave_out_directory(self, entry: Entry) -> None:
        if entry.path in self._scan.roots.spine and not os.path.isdir(self._scan.roots.locate(entry.path)):
            raise BackupdError(f"the source {printable(entry.path)} vanished during the backup")
        self._leave_out(entry, is_unchanged=self._stat_again(entry) is not None)

    def _drop_what_is_left_out(self) -> None:
        for entry in self._listing.find_all(self._sender.of_another_type):
            self._leave_out(entry, is_unchanged=False)
        for entry in self._listing.find_all(self._sender.refusals.directories):
            self._leave_out(entry, is_unchanged=True)
        for path in self._left_out:
            self._plan.remove(path)
        self._remove_planned()
        self._listing.remove(self._left_out)
        self._left_out.clear()
        self._sender.of_another_type.clear()

    def _remove_planned(self) -> None:
        if paths := sorted(set(self._plan.to_remove)):
            self._transport.remove_paths(self._tree, paths)
        self._plan.to_remove.clear()


def _mark_as_badly_stored(entry: Entry) -> None:
    """The next backup then copies it again, and names it again if the trouble lasts."""
    entry.stat = entry.stat._replace(ctime_ns=0)
    entry.attributes = UNKNOWN_ATTRIBUTES


def _pass_unchanged(directory: Directory, flags: bytearray, live: bytes) -> None:
    """Clear the flags of the files that held still. This runs for every file of a first backup."""
    rows = zip(directory.name_list(), STAT.iter_unpack(directory.stats), strict=True)
    for index, (name, (_, _, _, _, size, mtime_ns, ctime_ns, inode)) in compress(enumerate(rows), flags[:]):
        # The attributes are read first, so that the ctime vouches for them too.
        attributes = read_attribute_digest(live + name)
        now = os.lstat(live + name)
        is_unchanged = (size, mtime_ns, ctime_ns, inode) == (
            now.st_size,
            now.st_mtime_ns,
            now.st_ctime_ns,
            now.st_ino,
        )
        if is_unchanged:
            flags[index] = 0
            if attributes != NO_ATTRIBUTES or directory.attributes:
                Entry(directory, index, name).attributes = attributes
