"""Runs rsync from the sources into a tree, and marks on the listing what it reports."""

import operator
import os
import stat
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice

from scheduler.backup.compare import COPY, GONE, LINK, ONLY_TIME, SENT, STALE
from scheduler.backup.findings import Findings, Trouble
from scheduler.backup.scan import Scan
from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.rsync import EXACT_TIMES, literal_pattern, preserving_options
from scheduler.devices.transports.rsync_output import Item, item_kind, paths_meant_by
from scheduler.formats.listing import FRESH, Entry
from scheduler.system.parallel import in_parallel
from scheduler.system.process import Argv

Followers = list[tuple[Entry, bytes]]  # Further names of hard-linked files, each with the first name.

_CALLS_AT_ONCE = 2
_FEWEST_PATHS_PER_CALL = 50
_MOST_PATHS_PER_CALL = 10_000  # rsync holds a whole list in memory, three times over.


class Sender:
    def __init__(
        self, transport: Transport, scan: Scan, tree: str, basis: str | None, findings: Findings
    ) -> None:
        self.strays: list[bytes] = []  # Sent although the scan did not see them.
        self.lacking_attributes: list[bytes] = []
        self.source_was_unreadable = False
        self.reports_in_doubt = False
        self._transport, self._scan, self._tree, self._findings = transport, scan, tree, findings
        self._basis = transport.basis_path(basis) if basis else None

    def send_everything(self) -> None:
        """Into an empty tree. For many files rsync's own recursion is twice as fast as a list."""
        scan = self._scan
        rules = [b"+ " + literal_pattern(path, b"/") for path in scan.roots.spine]
        rules += (b"- " + literal_pattern(path) for path in scan.left_out)
        rules += (b"- " + literal_pattern(path, b"/*") for path in scan.not_entered)
        rules += (b"- " + os.fsencode(pattern) for pattern in scan.exclude)
        tops = [scan.roots.rsync_name(root.stored) + b"/" for root in scan.roots.all]
        self._run([b"-rR", *(b"--filter=" + rule for rule in rules), *tops], None, may_link=True)

    def send(self, to_link: Iterable[Entry], to_copy: Iterable[Entry], count: int) -> None:
        """What is copied has no chance of being linked to a stale twin, which only serves for a delta."""
        is_remote = self._transport.device.location.transport != "local"
        copying = ["-I", *([f"--copy-dest={self._basis}"] if self._basis and is_remote else [])]
        at_once = _CALLS_AT_ONCE if self._can_share_out() else 1
        size = min(_MOST_PATHS_PER_CALL, max(_FEWEST_PATHS_PER_CALL, -(-count // at_once)))
        calls = chain(
            (partial(self._run, copying, batch, may_link=False) for batch in _batches(to_copy, size)),
            (partial(self._run, [], batch, may_link=True) for batch in _batches(to_link, size)),
        )
        in_parallel(operator.call, calls, at_once)

    def _can_share_out(self) -> bool:
        """rsync opens up a read-only directory while it works there, and would shut a second one out."""
        transport = self._transport
        if not transport.takes_several_clients() or transport.device.bandwidth_limit:
            return False
        return all(
            row[0] & stat.S_IWUSR for row in self._scan.listing.marked_stats(COPY) if stat.S_ISDIR(row[0])
        )

    def send_directories(self, entries: Iterable[Entry]) -> None:
        roots, plain = self._scan.roots, []
        for entry in entries:
            if entry.path in roots.spine and os.path.islink(roots.locate(entry.path)):
                # Named without a slash it would be sent as a symlink; with one, along with its files.
                rule = b"--filter=- " + literal_pattern(entry.path, b"/*")
                self._run([rule], [entry.path + b"/"], may_link=False)
            else:
                plain.append(entry)
        for batch in _batches(plain, _MOST_PATHS_PER_CALL):
            self._run(["-I"], batch, may_link=False)

    def _run(self, options: Argv, paths: Iterable[bytes] | None, may_link: bool) -> None:
        """Without `paths`, the options end with the directories to send."""
        transport, keeps = self._transport, self._transport.abilities.keeps
        may_link &= self._basis is not None
        followers: Followers = []
        arguments = [*preserving_options(keeps, self._scan.sparse), *transport.writing_options(), "--force"]
        if not keeps.owners or os.geteuid() != 0:
            arguments.append("--chmod=Du+rx,Fu+r")  # Or the receiver could not read its own files.
        if may_link:
            arguments.append(f"--link-dest={self._basis}")
        if transport.abilities.nanoseconds:
            arguments.append(EXACT_TIMES)
        complaints = transport.rsync.run(
            f"write to {transport.device.location}",
            [*arguments, *options, *([] if paths is None else ["/"]), transport.rsync.url(self._tree)],
            partial(self._on_item, may_link, followers),
            None if paths is None else map(self._scan.roots.rsync_name, paths),
        )
        self._settle_followers(followers)
        if complaints.unreadable or complaints.discarded:
            self.source_was_unreadable = True
        if complaints.discarded:
            self.reports_in_doubt = True
        for line in complaints.attributes:
            self._note_lost_attribute(line)

    def _note_lost_attribute(self, line: str) -> None:
        entry = next(filter(None, map(self._scan.listing.find, paths_meant_by(line))), None)
        if entry:
            self.lacking_attributes.append(entry.path)
            self._findings.add(Trouble.ATTRIBUTES, entry.path, line.rpartition(": ")[2])
        else:
            self._findings.add(Trouble.ATTRIBUTES, line)

    def _on_item(self, may_link: bool, followers: Followers, item: Item) -> None:
        entry = self._scan.listing.find(item.path)
        if entry is None:
            if item.path.rpartition(b"/")[0] in self._scan.listing.directories:
                self.strays.append(item.path)
            return
        self._transport.pulse.beat(1)
        if item.kind != item_kind(entry.stat.kind):
            entry.mark = GONE
            self._findings.add(Trouble.VANISHED, item.path)
        elif item.kind == b"d":
            entry.mark &= ~(COPY | LINK | ONLY_TIME)
        elif item.leader:
            followers.append((entry, item.leader))
        elif item.hash and item.action in b"<>":
            entry.hash, entry.mark = item.hash, FRESH | SENT
        elif entry.mark & LINK and item.action != b"." and item.target == entry.target:
            entry.mark &= ~LINK
        elif item.kind != b"f" and not may_link:
            entry.mark = FRESH | SENT
        else:
            entry.mark = FRESH | COPY | STALE

    def _settle_followers(self, followers: Followers) -> None:
        """rsync gives no hash for the further names of a hard-linked file."""
        for entry, leader_path in followers:
            leader = self._scan.listing.find(leader_path)
            if leader and leader.mark & SENT:
                entry.hash, entry.mark = leader.hash, FRESH | SENT
            elif leader and not leader.mark and entry.mark == LINK and leader.hash == entry.hash:
                entry.mark = 0
            else:
                entry.mark = FRESH | COPY | STALE


def _batches(entries: Iterable[Entry], size: int) -> Iterator[list[bytes]]:
    """Lists of paths, never parting the names of one file."""
    groups: dict[int, list[bytes]] = {}

    def single_paths() -> Iterator[bytes]:
        for entry in entries:
            if (found := entry.stat).links > 1:
                groups.setdefault(found.inode, []).append(entry.path)
            else:
                yield entry.path

    singles = single_paths()
    while len(batch := list(islice(singles, size))) == size:
        yield batch
    for group in groups.values():
        batch += group
        if len(batch) >= size:
            yield batch
            batch = []
    if batch:
        yield batch
