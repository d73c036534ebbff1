"""Runs rsync from the sources into a tree, and marks on the listing what it reports."""

import os
from collections.abc import Iterable, Iterator
from itertools import islice

from scheduler.backup.compare import COPY, GONE, LINK, SENT, STALE
from scheduler.backup.findings import Findings, Trouble
from scheduler.backup.scan import Scan
from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.rsync import EXACT_TIMES, literal_pattern, preserving_options
from scheduler.devices.transports.rsync_output import Item, item_kind
from scheduler.formats.listing import FRESH, Entry
from scheduler.system.process import Argv

_PATHS_PER_CALL = 20_000  # rsync holds a whole list in memory, three times over.


class Sender:
    def __init__(
        self, transport: Transport, scan: Scan, tree: str, basis: str | None, findings: Findings
    ) -> None:
        self.strays: list[bytes] = []  # Sent although the scan did not see them.
        self.source_was_unreadable = False
        self.reports_in_doubt = False
        self._transport, self._scan, self._tree, self._findings = transport, scan, tree, findings
        self._basis = transport.basis_path(basis) if basis else None
        self._may_link = False
        self._followers: list[tuple[Entry, bytes]] = []

    def send_everything(self) -> None:
        """Into an empty tree. For many files rsync's own recursion is twice as fast as a list."""
        scan = self._scan
        rules = [b"+ " + literal_pattern(path, b"/") for path in scan.roots.spine]
        rules += (b"- " + literal_pattern(path) for path in scan.left_out)
        rules += (b"- " + literal_pattern(path, b"/*") for path in scan.not_entered)
        rules += (b"- " + os.fsencode(pattern) for pattern in scan.exclude)
        tops = [scan.roots.rsync_name(root.stored) + b"/" for root in scan.roots.all]
        self._run([b"-rR", *(b"--filter=" + rule for rule in rules), *tops], None, may_link=True)

    def link(self, entries: Iterable[Entry]) -> None:
        for batch in _batches(entries):
            self._run([], batch, may_link=True)

    def copy(self, entries: Iterable[Entry]) -> None:
        """With no chance of linking to a stale twin, which only serves as the base of a delta."""
        is_remote = self._transport.device.location.transport != "local"
        delta = [f"--copy-dest={self._basis}"] if self._basis and is_remote else []
        for batch in _batches(entries):
            self._run(["-I", *delta], batch, may_link=False)

    def send_directories(self, entries: Iterable[Entry]) -> None:
        roots, plain = self._scan.roots, []
        for entry in entries:
            if entry.path in roots.spine and os.path.islink(roots.locate(entry.path)):
                # Named without a slash it would be sent as a symlink; with one, along with its files.
                rule = b"--filter=- " + literal_pattern(entry.path, b"/*")
                self._run([rule], [entry.path + b"/"], may_link=False)
            else:
                plain.append(entry)
        for batch in _batches(plain):
            self._run(["-I"], batch, may_link=False)

    def _run(self, options: Argv, paths: Iterable[bytes] | None, may_link: bool) -> None:
        """Without `paths`, the options end with the directories to send."""
        transport, keeps = self._transport, self._transport.abilities.keeps
        self._may_link = may_link and self._basis is not None
        arguments = [*preserving_options(keeps, self._scan.sparse), *transport.writing_options(), "--force"]
        if not keeps.owners or os.geteuid() != 0:
            arguments.append("--chmod=Du+rx,Fu+r")  # Or the receiver could not read its own files.
        if self._may_link:
            arguments.append(f"--link-dest={self._basis}")
        if transport.abilities.nanoseconds:
            arguments.append(EXACT_TIMES)
        complaints = transport.rsync.run(
            f"write to {transport.device.location}",
            [*arguments, *options, *([] if paths is None else ["/"]), transport.rsync.url(self._tree)],
            self._on_item,
            None if paths is None else map(self._scan.roots.rsync_name, paths),
        )
        self._settle_followers()
        self.source_was_unreadable |= bool(complaints.unreadable or complaints.discarded)
        self.reports_in_doubt |= bool(complaints.discarded)
        for line in complaints.attributes:
            self._findings.add(Trouble.ATTRIBUTES, line)

    def _on_item(self, item: Item) -> None:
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
            entry.mark &= ~(COPY | LINK)
        elif item.leader:
            self._followers.append((entry, item.leader))
        elif item.hash and item.action in b"<>":
            entry.hash, entry.mark = item.hash, FRESH | SENT
        elif entry.mark & LINK and item.action != b".":
            entry.mark &= ~LINK
        elif item.kind != b"f" and not self._may_link:
            entry.mark = FRESH | SENT
        else:
            entry.mark = FRESH | COPY | STALE

    def _settle_followers(self) -> None:
        """rsync gives no hash for the further names of a hard-linked file."""
        for entry, leader_path in self._followers:
            leader = self._scan.listing.find(leader_path)
            if leader and leader.mark & SENT:
                entry.hash, entry.mark = leader.hash, FRESH | SENT
            elif leader and not leader.mark and entry.mark == LINK and leader.hash == entry.hash:
                entry.mark = 0
            else:
                entry.mark = FRESH | COPY | STALE
        self._followers.clear()


def _batches(entries: Iterable[Entry]) -> Iterator[list[bytes]]:
    """Lists of paths, never parting the names of one file."""
    groups: dict[int, list[bytes]] = {}

    def single_paths() -> Iterator[bytes]:
        for entry in entries:
            if (found := entry.stat).links > 1:
                groups.setdefault(found.inode, []).append(entry.path)
            else:
                yield entry.path

    singles = single_paths()
    while len(batch := list(islice(singles, _PATHS_PER_CALL))) == _PATHS_PER_CALL:
        yield batch
    for group in groups.values():
        batch += group
        if len(batch) >= _PATHS_PER_CALL:
            yield batch
            batch = []
    if batch:
        yield batch
