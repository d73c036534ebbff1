"""Runs rsync from the sources into a tree, and ticks off on the plan what it reports."""

import os
import secrets
import stat
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, count, islice, zip_longest

from msgspec.structs import replace

from scheduler.findings import Findings, Trouble
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import NO_HASH, Entry, parents_of
from scheduler.formats.marker import FilesystemFeatures
from scheduler.rsync.complaints import SURVIVED_BY_BACKUP, judge
from scheduler.rsync.patterns import literal_pattern
from scheduler.rsync.runner import COMPARE_HASHES, EXACT_TIMES
from scheduler.sources.scan import Scan
from scheduler.stores.tree.hard_links import part_into_files
from scheduler.stores.tree.items import Item, OnItem, item_kind, paths_meant_by
from scheduler.stores.tree.options import storing_options
from scheduler.stores.tree.plan import Plan
from scheduler.stores.tree.refusals import Refusals
from scheduler.stores.tree.subtrees import subtrees_in_shares
from scheduler.stores.tree.transports.base import Transport
from scheduler.system.parallel import in_parallel
from scheduler.system.process import Argv

Followers = dict[bytes, list[Entry]]  # The further names of hard-linked files, by the first name.

_OPEN_DIRECTORIES = "--chmod=Du+w"
_KEEP_PARTS = "--partial"
_REFUSED_OR_INCOMPLETE = (1, 2, 4, 23, 24)  # After these exit codes, what was not compared is sent again.
_CALLS_AT_ONCE = 2
_FLUSHING_CALLS_AT_ONCE = 4  # Where each file is flushed, a call mostly waits for the disk.
_SHARES_PER_CALLER = 4  # With several, the callers end at about the same time.
_FEWEST_PATHS_PER_CALL = 50
_MOST_PATHS_PER_CALL = 10_000  # rsync holds a whole list in memory, three times over.
_MOST_ARGUMENTS = 500  # So many of the longest paths fit on a command line.


class Sender:
    def __init__(
        self, transport: Transport, scan: Scan, plan: Plan, tree: str, basis: str | None, findings: Findings
    ) -> None:
        """Over a network, a changed file is sent as its difference from the one in the `basis` tree."""
        self.sent = EntrySet()  # These were copied, and are not yet known to have held still meanwhile.
        self.of_another_type: set[bytes] = set()
        self.lacking_attributes: list[bytes] = []
        self.source_was_unreadable = False
        self.reports_in_doubt = False
        self.refusals = Refusals(scan)
        self.was_cut_short = False  # A file that is too large has ended a call, which must be made again.
        # A far end deletes what it has of a file when the connection ends. Our own rsync is killed first.
        self._keeps_parts = not transport.is_local
        self.may_have_kept_parts = self._keeps_parts
        self._transport = transport
        self._scan = scan
        self._plan = plan
        self._tree = tree
        self._basis = basis
        self._findings = findings
        self._sparse = scan.sparse
        # rsync 3.5 follows another user's symlink to a source only in a path on its command line.
        self._lists_paths = not any(map(_is_foreign_symlink, map(scan.roots.locate, scan.roots.spine)))
        self._most_paths = _MOST_PATHS_PER_CALL if self._lists_paths else _MOST_ARGUMENTS
        self._copy_ids = count(secrets.randbits(63) + 1)

    def send_everything(self) -> None:
        """The tree must be empty. rsync takes far longer over a listed path than over one that it finds."""
        at_once, entries = self._calls_at_once(), len(self._plan.to_copy)
        options: Argv = [*self._recursing_options(), *self._file_options()]
        if at_once <= _CALLS_AT_ONCE or entries < at_once * _FEWEST_PATHS_PER_CALL:
            self._run([*options, *self._tops()], None)
            return
        size = max(_FEWEST_PATHS_PER_CALL, entries // (at_once * _SHARES_PER_CALLER))
        in_parallel(
            partial(self._run, options), subtrees_in_shares(self._scan, size, self._most_paths), at_once
        )

    def send_files(self, directories: Sequence[Entry] = ()) -> None:
        """No backup's file may lie at the paths left to copy. A few `directories` may ride along."""
        at_once = self._calls_at_once()
        if directories:  # rsync adds the parents of the files itself.
            parents = (directory.path for directory, _ in self._plan.to_copy.directories())
            implied = {path for parent in parents for path in (parent, *parents_of(parent))}
            directories = [entry for entry in directories if entry.path not in implied]
        size = min(self._most_paths, max(_FEWEST_PATHS_PER_CALL, -(-len(self._plan.to_copy) // at_once)))
        batches = self._batches(self._plan.to_copy, size)
        if size + len(directories) <= self._most_paths:
            riders = [entry.path for entry in directories if not self._is_symlinked_source(entry)]
            batches = chain([next(batches) + riders], batches)
        in_parallel(partial(self._run, self._file_options()), batches, at_once)

    def send_directories(self, entries: Iterable[Entry]) -> None:
        plain = []
        for entry in entries:
            if self._is_symlinked_source(entry):
                # Named without a slash it would be sent as a symlink; with one, along with its files.
                self._run([b"--filter=- " + literal_pattern(entry.path, b"/*")], [entry.path + b"/"])
            else:
                plain.append(entry)
        for batch in self._batches(plain, self._most_paths):
            self._run(["-I"], batch)

    def append_to(self, entries: Iterable[Entry]) -> None:
        """Complete files that no other name leads to. rsync sends one again if its beginning is wrong."""
        self.may_have_kept_parts = True
        for batch in self._batches(entries, self._most_paths):
            self._run([*self._file_options(), "--append-verify"], batch)

    def compare(self, entries: Iterable[Entry], on_equal: Callable[[Entry, bytes], None]) -> None:
        """Report, with its hash, each file in the tree that has its source's content and attributes."""
        transport = self._transport
        keeps = replace(transport.abilities.keeps, hard_links=False)  # Each name is to be judged by itself.
        # The filesystems that keep no modes also round times.
        harmless = (b"",) if keeps.modes else (b"", b"t")

        def on_item(item: Item) -> None:
            entry = self._scan.listing.find(item.path)
            if entry and item.kind == b"f" and entry in self._plan.to_copy:
                transport.watchdog.beat(1)
                is_equal = item.action == b"." and item.differences in harmless
                if is_equal and item.hash and item.hash != NO_HASH:
                    on_equal(entry, item.hash)

        paths = (entry.path for entry in entries)
        while batch := list(islice(paths, self._most_paths)):
            outcome = self._attempt(keeps, ["-n", COMPARE_HASHES], batch, on_item)
            if outcome[0] not in _REFUSED_OR_INCOMPLETE:
                judge(f"read {transport.device.location}", *outcome)

    def accept(self, names: Iterable[Entry], digest: bytes) -> None:
        """Take one file in the tree, which has these names, as if it had just been sent."""
        copy_id = next(self._copy_ids)
        for entry in names:
            self._tick_off(entry, digest, copy_id)

    def _recursing_options(self) -> list[bytes]:
        scan = self._scan
        rules = [b"+ " + literal_pattern(path, b"/") for path in scan.roots.spine]
        rules += (b"- " + literal_pattern(path) for path in scan.left_out)
        rules += (b"- " + literal_pattern(path, b"/*") for path in scan.not_entered)
        rules += (b"- " + os.fsencode(pattern) for pattern in scan.exclude)
        return [b"-rR", *(b"--filter=" + rule for rule in rules)]

    def _tops(self) -> list[bytes]:
        roots = self._scan.roots
        return [roots.rsync_name(root.stored) + b"/" * (not root.is_file) for root in roots.all]

    def _is_symlinked_source(self, entry: Entry) -> bool:
        roots = self._scan.roots
        return entry.path in roots.spine and os.path.islink(roots.locate(entry.path))

    def _file_options(self) -> list[str]:
        """Unless it is root, rsync cannot fill a read-only directory that has extended attributes."""
        opening = [_OPEN_DIRECTORIES] if self._transport.abilities.keeps.modes else []
        return [*opening, *self._delta_options(), *([_KEEP_PARTS] if self._keeps_parts else [])]

    def _delta_options(self) -> list[str]:
        """With -I, rsync never takes the old file for the new one because their sizes and times agree."""
        if (
            self._basis is None
            or self._transport.is_local
            or self._transport.abilities.basis in (None, "below")
        ):
            return ["-I"]
        return ["-I", f"--copy-dest={self._transport.basis_path(self._basis, self._tree)}"]

    def _calls_at_once(self) -> int:
        transport = self._transport
        if not transport.takes_several_clients() or transport.device.bandwidth_limit:
            return 1
        return _FLUSHING_CALLS_AT_ONCE if "--fsync" in transport.writing_options() else _CALLS_AT_ONCE

    def _run(self, options: Argv, paths: Sequence[bytes] | None) -> None:
        """Without `paths`, the options end with the directories to send."""
        transport = self._transport
        followers: Followers = defaultdict(list)
        on_item = partial(self._on_item, followers, _OPEN_DIRECTORIES in options)
        arguments = [*transport.writing_options(), *options]
        if size_limit := self.refusals.size_limit:
            arguments.insert(0, f"--max-size={size_limit - 1}")
        outcome = self._attempt(transport.abilities.keeps, arguments, paths, on_item)
        if outcome[0] != 0 and _KEEP_PARTS in arguments and _KEEP_PARTS.encode() in outcome[1]:
            self._keeps_parts = False  # The far end refuses the option.
            arguments.remove(_KEEP_PARTS)
            outcome = self._attempt(transport.abilities.keeps, arguments, paths, on_item)
        if outcome[0] != 0 and self.refusals.note_too_large(outcome[1], size_limit):
            self.reports_in_doubt = self.was_cut_short = True
            self._settle_followers(followers)
            return
        complaints = judge(f"write to {transport.device.location}", *outcome, SURVIVED_BY_BACKUP)
        self.reports_in_doubt |= self.refusals.note(outcome[1])
        self._settle_followers(followers)
        if complaints.unreadable or complaints.discarded:
            self.source_was_unreadable = True
        if complaints.discarded:
            self.reports_in_doubt = True
            # The fault may lie with the old file: it has rotted, or rsync 3.4.3 will not open it by "..".
            self._basis = None
        for line in complaints.attributes:
            self._note_lost_attribute(line)

    def _attempt(
        self, keeps: FilesystemFeatures, options: Argv, paths: Sequence[bytes] | None, on_item: OnItem
    ) -> tuple[int, bytes]:
        transport = self._transport
        arguments = storing_options(keeps, self._sparse)
        if transport.abilities.nanoseconds:
            arguments.append(EXACT_TIMES)
        listed = None if paths is None else map(self._scan.roots.rsync_name, paths)
        if listed and not self._lists_paths:
            options, listed = [*options, "-dR", *listed], None
        return transport.run_with_items(
            [*arguments, *options, *(["/"] if listed else []), transport.rsync.url(self._tree)],
            on_item,
            listed,
        )

    def _note_lost_attribute(self, line: str) -> None:
        if entries := self._scan.listing.find_all(paths_meant_by(line)):
            self.lacking_attributes.append(entries[0].path)
            self._findings.add(Trouble.ATTRIBUTES, entries[0].path, line.rpartition(": ")[2])
        else:
            self._findings.add(Trouble.ATTRIBUTES, line)

    def _on_item(self, followers: Followers, leaves_open: bool, item: Item) -> None:
        entry = self._scan.listing.find(item.path)
        if entry is None:
            if item.path.rpartition(b"/")[0] in self._scan.listing.directories:
                self._plan.remove(item.path)  # It has appeared since the scan.
            return
        self._transport.watchdog.beat(1)
        if item.kind != item_kind(entry.kind):
            self._plan.to_copy.discard(entry)
            self.of_another_type.add(item.path)
        elif item.kind == b"d":
            self._plan.directory_was_sent(item.path)
            entry.attributes = self._scan.read_attributes(entry)
            if leaves_open and not entry.stat.mode & stat.S_IWUSR:
                self._plan.directories_to_send.add(item.path)
        elif item.leader:
            followers[item.leader].append(entry)
        elif item.kind != b"f":
            # rsync alone cannot link these, so one that is sent again keeps its id, and stays in the spare.
            self._tick_off(entry, NO_HASH, entry.copy_id or next(self._copy_ids))
        elif item.hash and item.action in b"<>":
            self._tick_off(entry, item.hash, next(self._copy_ids))
        else:
            self._plan.copy_again(entry)

    def _settle_followers(self, followers: Followers) -> None:
        """rsync gives no hash for the further names of a hard-linked file, and may have tied wrong ones."""
        for leader_path, tied in followers.items():
            leader, rightly_tied = self._scan.listing.find(leader_path), set()
            if leader and leader in self.sent:
                rightly_tied = set(self._part_into_files([leader, *tied])[0])
            for entry in tied:
                if leader and entry in rightly_tied:
                    self._tick_off(entry, leader.hash, leader.copy_id)
                else:
                    self._plan.copy_again(entry)

    def _part_into_files(self, names: list[Entry]) -> list[list[Entry]]:
        return part_into_files(names, self._scan, self._transport.watchdog.beat)

    def _tick_off(self, entry: Entry, digest: bytes, copy_id: int) -> None:
        entry.hash = digest
        entry.copy_id = copy_id
        self._plan.to_copy.discard(entry)
        self.sent.add(entry)

    def _batches(self, entries: Iterable[Entry], size: int) -> Iterator[list[bytes]]:
        """Lists of paths that never part one file's names, nor join files that show one inode number."""
        by_inode: dict[int, list[Entry]] = defaultdict(list)

        def single_paths() -> Iterator[bytes]:
            for entry in entries:
                if (row := entry.stat).links > 1:
                    by_inode[row.inode].append(entry)
                else:
                    yield entry.path

        singles = single_paths()
        while len(batch := list(islice(singles, size))) == size:
            yield batch
        # Each round takes one file for each inode number.
        for files in zip_longest(*map(self._part_into_files, by_inode.values()), fillvalue=()):
            for names in files:
                batch += (entry.path for entry in names)
                if len(batch) >= size:
                    yield batch
                    batch = []
            if batch:
                yield batch
                batch = []
        if batch:
            yield batch


def _is_foreign_symlink(path: bytes) -> bool:
    with suppress(OSError):
        found = os.lstat(path)
        return stat.S_ISLNK(found.st_mode) and found.st_uid not in (0, os.geteuid())
    return False
