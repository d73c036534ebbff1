"""Fills a tree until it holds what the listing says, and mends the listing where the sources moved on."""

import os
import stat
import time
from collections.abc import Iterator
from contextlib import suppress

from scheduler.backup.compare import (
    COPY,
    GONE,
    LINK,
    ONLY_TIME,
    SENT,
    STALE,
    mark_whole_groups,
    touch_directory,
)
from scheduler.backup.findings import Findings, Trouble
from scheduler.backup.scan import Scan
from scheduler.backup.sender import Sender
from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.local import LocalTransport
from scheduler.devices.transports.rsync_output import Item, TransferError
from scheduler.errors import BackupdError
from scheduler.formats.layout import kinds_left_out
from scheduler.formats.listing import FRESH, STAT, Directory, Entry, Stat, stat_of
from scheduler.system.files import open_regular
from scheduler.text import printable

_RECURSE_ABOVE_SHARE = 0.4
_LARGEST_RETRIED_BYTES = 256 << 20  # A larger file would only change again.
_SECOND_NS = 1_000_000_000


class Stage:
    def __init__(
        self, transport: Transport, scan: Scan, tree: str, basis: str | None, findings: Findings
    ) -> None:
        self._transport, self._scan, self._tree, self._basis = transport, scan, tree, basis
        self._listing, self._pulse, self._findings = scan.listing, transport.pulse, findings
        self._sender = Sender(transport, scan, tree, basis, findings)
        self._unsettled: dict[bytes, Entry] = {}
        self._began_ns = time.time_ns()  # Compared with ctimes, so not the job's clock.

    def fill(self, may_recurse: bool) -> None:
        """The tree holds no obsolete entry. With `may_recurse` it is empty."""
        to_link, to_copy = self._prepare_marks()
        to_send = to_copy if self._transport.can_link() else to_copy + to_link
        if may_recurse and to_send > _RECURSE_ABOVE_SHARE * len(self._listing):
            self._pulse.step("copying", len(self._listing))
            self._sender.send_everything()
        elif to_link:
            if self._transport.can_link():
                to_link = self._link_on_the_device(to_link)
            if to_link:
                self._pulse.step("copying", to_link + to_copy)
                self._sender.send(self._listing.marked(LINK), self._pending_files(), to_link + to_copy)
        for is_last_try in (False, True):
            self._copy_pending()
            self._check_sources_held_still(is_last_try)
        self._read_back_unsettled()
        self._finish_directories()
        for entry in filter(None, map(self._listing.find, self._sender.lacking_attributes)):
            entry.stat = entry.stat._replace(ctime_ns=0)  # So that it is tried, and named, again.

    def _prepare_marks(self) -> tuple[int, int]:
        left_out, to_link, to_copy = kinds_left_out(self._transport.abilities.keeps), 0, 0
        for directory in self._listing.marked_directories(COPY | LINK):
            touch_directory(self._listing, directory.path)
            marks = directory.marks
            for index, mark in enumerate(marks):
                if not mark & (COPY | LINK):
                    continue
                kind = directory.kind_at(index)
                if kind in left_out:
                    marks[index] &= FRESH
                elif kind == stat.S_IFDIR:
                    marks[index] = mark & (FRESH | ONLY_TIME) | COPY
                    to_copy += mark & FRESH
                elif mark & COPY:
                    to_copy += 1
                else:
                    to_link += 1
        return to_link, to_copy

    def _link_on_the_device(self, count: int) -> int:
        """Return how many are left for rsync."""
        assert self._basis is not None
        self._pulse.step("linking unchanged files", count)
        paths = (entry.path for entry in self._listing.marked(LINK))
        failed = set(self._transport.link_paths(self._basis, self._tree, paths))
        for entry in self._listing.marked(LINK):
            if not failed or entry.path not in failed:
                entry.mark = 0
            elif entry.stat.links > 1:
                entry.mark = FRESH | COPY | STALE  # The rest of its group may be linked already.
        self._transport.remove_paths(self._tree, sorted(failed))
        return len(failed)

    def _pending_files(self) -> Iterator[Entry]:
        """Not those found stale by a call under way: they must be removed before they are sent again."""
        pending = self._listing.marked(COPY)
        return (entry for entry in pending if not entry.mark & STALE and not entry.stat.is_directory)

    def _copy_pending(self) -> None:
        for entry in self._listing.marked(LINK):  # Linking failed, or the source file is gone.
            entry.mark = FRESH | COPY | STALE
        if any(entry.stat.links > 1 for entry in self._listing.marked(STALE)):
            mark_whole_groups(self._listing, FRESH | COPY | STALE)
        self._remove_from_tree(STALE)
        if count := sum(1 for _ in self._pending_files()):
            self._pulse.step("copying", count)
            self._sender.send((), self._pending_files(), count)
        if self._sender.reports_in_doubt:
            self._find_discarded()

    def _find_discarded(self) -> None:
        def confirm(path: bytes) -> None:
            if (entry := self._listing.find(path)) and entry.mark & SENT:
                entry.mark &= ~COPY

        for entry in self._listing.marked(SENT):
            entry.mark |= COPY
        self._transport.list_paths(self._tree, confirm)
        for entry in self._pending_files():
            entry.mark &= ~SENT

    def _pass_files_that_held_still(self) -> None:
        """The common case, made fast: it runs for every file of a first backup."""
        for directory in self._listing.marked_directories(SENT):
            self._pulse.beat()
            with suppress(OSError):
                fd = os.open(self._scan.roots.locate(directory.path) + b"/", os.O_PATH)
                try:
                    _pass_unchanged(directory, fd)
                finally:
                    os.close(fd)

    def _check_sources_held_still(self, is_last_try: bool) -> None:
        self._pass_files_that_held_still()
        for entry in self._listing.marked(SENT | COPY):
            before, was_sent = entry.stat, entry.mark & SENT
            if before.is_directory:
                continue
            self._pulse.beat()
            now = self._stat_again(entry)
            if was_sent and now == before:
                entry.mark = FRESH
                self._distrust_coarse_ctime(entry, before)
            elif was_sent and (now is None or is_last_try or now.size > _LARGEST_RETRIED_BYTES):
                entry.mark, self._unsettled[entry.path] = FRESH, entry
                if now:
                    self._findings.add(Trouble.UNSETTLED, entry.path)
            elif now and not is_last_try:
                entry.stat, entry.mark = now, FRESH | COPY | STALE
            else:
                self._leave_out(entry, is_unchanged=now == before)

    def _stat_again(self, entry: Entry) -> Stat | None:
        """None if it is gone, or is now of another type."""
        live = self._scan.roots.locate(entry.path)
        try:
            now = stat_of(os.lstat(live))
            if entry.directory.targets and entry.target is not None and now != entry.stat:
                entry.directory.targets[entry.name] = os.readlink(live)
        except OSError:
            return None
        return now if now.kind == entry.stat.kind else None

    def _distrust_coarse_ctime(self, entry: Entry, found: Stat) -> None:
        """Where times are whole seconds, a write just after our copy would leave no trace."""
        if found.ctime_ns % _SECOND_NS == 0 and found.ctime_ns > self._began_ns - 2 * _SECOND_NS:
            entry.stat = found._replace(ctime_ns=0)

    def _leave_out(self, entry: Entry, is_unchanged: bool) -> None:
        entry.mark = GONE
        if not is_unchanged:
            self._findings.add(Trouble.VANISHED, entry.path)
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
                size = item.size if item.kind == b"f" else entry.stat.size
                entry.stat = entry.stat._replace(size=size, ctime_ns=0)
                entry.hash = item.hash or entry.hash
                if entry.directory.targets and item.target:
                    entry.directory.targets[entry.name] = item.target

        if self._unsettled:
            self._pulse.step("reading back files that changed")
            self._transport.describe(
                self._tree, self._transport.abilities.keeps, adopt, list(self._unsettled)
            )
        for entry in self._unsettled.values():
            self._leave_out(entry, is_unchanged=False)

    def _finish_directories(self) -> None:
        """Each round may find more that vanished, whose parents then need their times set again."""
        self._drop_what_is_gone()
        if isinstance(self._transport, LocalTransport):
            # Not read-only ones, which we may have had to open up.
            simple = [it for it in self._listing.marked(ONLY_TIME) if it.stat.mode & 0o700 == 0o700]
            self._transport.set_times(self._tree, simple)
            for entry in simple:
                entry.mark &= FRESH
        while pending := list(self._listing.marked(COPY)):
            self._pulse.step("setting the directories' attributes", len(pending))
            self._sender.send_directories(pending)
            for entry in self._listing.marked(COPY):
                self._leave_out_directory(entry)
            self._drop_what_is_gone()

    def _leave_out_directory(self, entry: Entry) -> None:
        if entry.path in self._scan.roots.spine and not os.path.isdir(self._scan.roots.locate(entry.path)):
            raise BackupdError(f"the source {printable(entry.path)} vanished during the backup")
        self._leave_out(entry, is_unchanged=self._stat_again(entry) is not None)

    def _drop_what_is_gone(self) -> None:
        for entry in self._listing.marked(GONE):
            touch_directory(self._listing, entry.directory.path, FRESH)
        self._remove_from_tree(GONE)
        self._listing.drop_marked(GONE)

    def _remove_from_tree(self, bit: int) -> None:
        paths = [*self._sender.strays, *(entry.path for entry in self._listing.marked(bit))]
        self._sender.strays.clear()
        for entry in self._listing.marked(STALE):
            entry.mark &= ~STALE
        for path in paths:
            touch_directory(self._listing, path.rpartition(b"/")[0])
        if paths:
            self._transport.remove_paths(self._tree, paths)


def _pass_unchanged(directory: Directory, fd: int) -> None:
    marks, rows = directory.marks, STAT.iter_unpack(directory.stats)
    for index, (name, row) in enumerate(zip(directory.name_list(), rows, strict=True)):
        if marks[index] & SENT:
            now = os.lstat(name, dir_fd=fd)
            if row[4:] == (now.st_size, now.st_mtime_ns, now.st_ctime_ns, now.st_ino) and row[6] % _SECOND_NS:
                marks[index] = FRESH
