"""What every transport can do to a device's directory. Names are relative to that directory.

Every method raises TransferError when the device cannot be reached or refuses, and DiskFull when it has
no room. All may be repeated after a failure.
"""

import copy
import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Literal, NamedTuple, Self

from scheduler.config.model import Device
from scheduler.formats.attributes import UNKNOWN_ATTRIBUTES
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Directory, Entry
from scheduler.formats.marker import (
    MARKER_NAME,
    MAX_MARKER_BYTES,
    Abilities,
    FilesystemFeatures,
    Marker,
    decode_marker,
    encode_marker,
)
from scheduler.rsync.complaints import judge
from scheduler.rsync.runner import COMPARE_HASHES, Rsync
from scheduler.stores.space import FreeSpace
from scheduler.stores.tree.items import ITEM_OPTIONS, OnItem, parse_item
from scheduler.stores.tree.options import reading_options
from scheduler.system.process import Argv
from scheduler.system.watchdog import StallWatchdog

OnEntry = Callable[[bytes, int, int], None]  # It is given a path, a size, and an mtime in seconds.
LockResult = Literal["taken", "refused", "unsupported"]


class TreeParts(NamedTuple):
    """A part that lies behind a symlink counts as missing."""

    has_files: bool
    has_manifest: bool


class Link(NamedTuple):
    old_path: bytes
    entry: Entry


class Transport(ABC):
    def __init__(self, device: Device, watchdog: StallWatchdog) -> None:
        self.device = device
        self.watchdog = watchdog
        self.rsync = Rsync(device.location, watchdog, device.bandwidth_limit)
        self.abilities = Abilities()

    @property
    def route(self) -> str:
        """All that a trial run's result depends on, on our side."""
        place = self.device.location
        return f"{place} uid={os.geteuid()} fake_super={self.device.fake_super} key={place.ssh_key}"

    @property
    def is_local(self) -> bool:
        return self.device.location.is_local

    def using(self, abilities: Abilities) -> Self:
        """A transport on the same connection that relies on these abilities."""
        other = copy.copy(self)
        other.abilities = abilities
        return other

    @abstractmethod
    def top_names(self) -> list[str] | None:
        """What the directory holds, or None if it does not exist."""

    @abstractmethod
    def create(self) -> None:
        """Make the directory if need be, and close it to other users."""

    @abstractmethod
    def try_lock(self, directory: str, exclusive: bool) -> AbstractContextManager[LockResult]:
        """Take a flock on a directory without waiting. It ends with the block, or with this process."""

    @abstractmethod
    def fetch(self, name: str, to: str) -> bool:
        """Copy a file to a path on this machine. False if it does not exist."""

    @abstractmethod
    def list_trees(self) -> dict[str, TreeParts]:
        """Everything at the top that is named like a tree, whether or not the marker lists it."""

    @abstractmethod
    def store(self, name: str, source: str) -> None:
        """Replace a file with a copy of one on this machine, atomically."""

    @abstractmethod
    def publish(self, files: Mapping[str, bytes], links: Mapping[str, str]) -> None:
        """Write small files at the top, and make `latest` and `by-date` hold exactly these symlinks."""

    @abstractmethod
    def delete(self, name: str) -> None:
        """Remove a file or a whole tree, if it exists."""

    @abstractmethod
    def make_directories(self, name: str) -> None:
        """Make a directory and its parents, where they are missing."""

    @abstractmethod
    def remove_paths(self, tree: str, paths: Iterable[bytes]) -> None:
        """Remove entries, with all below them, never following a symlink."""

    @abstractmethod
    def link(self, basis: str, tree: str, links: Iterable[Link]) -> list[bytes]:
        """Hard-link entries from the basis into the tree, changing nothing of the files themselves.

        Return the paths that could not be linked. Nothing is left at those in the tree.
        """

    def link_same_paths(self, basis: str, tree: str, entries: EntrySet) -> list[bytes]:
        """Like `link`, for entries that the basis holds under their own paths."""
        return self.link(basis, tree, (Link(entry.path, entry) for entry in entries))

    def take_from(self, old_tree: str, tree: str, links: Iterable[Link]) -> list[bytes]:
        """Like `link`, from a tree that is to be deleted, and that may lose the files at once."""
        return self.link(old_tree, tree, links)

    def can_append_to(self, tree: str, path: bytes) -> bool:
        """Whether this is known to be a writable regular file that has no other name."""
        return False

    @abstractmethod
    def list_entries(self, tree: str, on_entry: OnEntry) -> None:
        """Report everything below the tree, in any order."""

    def list_paths(self, tree: str, on_path: Callable[[bytes], None]) -> None:
        self.list_entries(tree, lambda path, size, mtime_s: on_path(path))

    @abstractmethod
    def flush(self) -> None:
        """Make all that was written durable, as far as the far end allows."""

    @abstractmethod
    def basis_path(self, basis: str, destination: str) -> str:
        """How an rsync that writes into `destination` must be told of another directory."""

    @abstractmethod
    def free_space(self) -> FreeSpace | None:
        """None where the far end cannot tell."""

    def holds_exactly(self, tree: str, directories: list[Directory]) -> bool:
        """True if a short cut shows that it has just these names, sizes and times. False proves nothing."""
        return False

    def set_times(self, tree: str, directories: Iterable[Entry]) -> list[bytes]:
        """Give directories their times where that needs no rsync, and return the paths of those."""
        return []

    def make_plain_directories(self, tree: str, directories: Iterable[Entry]) -> list[bytes]:
        """Like `set_times`, for the owners and modes too of directories that have no other attributes."""
        return []

    def takes_plain_files(self, tree: str) -> bool:
        """Whether `copy_plain_files` is of any use in this tree."""
        return False

    def copy_plain_files(
        self, tree: str, entries: EntrySet, locate: Callable[[bytes], bytes]
    ) -> Iterator[tuple[Entry, bytes]]:
        """Copy those that need no rsync, making their parents, and yield each with its hash.

        `locate` tells where a listed path lies on this machine.
        """
        return iter(())

    def move_directories(self, tree: str, moves: Iterable[tuple[bytes, bytes]]) -> dict[bytes, bytes]:
        """Rename directories to paths that are free, making their parents. Return those that were moved."""
        return {}

    @property
    def reads_attributes(self) -> bool:
        """Whether `attribute_digest` can tell anything."""
        return False

    def attribute_digest(self, tree: str, path: bytes) -> bytes:
        return UNKNOWN_ATTRIBUTES

    def has_room_for_name(self, name: bytes) -> bool:
        return len(name) <= self.abilities.longest_name

    def takes_several_clients(self) -> bool:
        """rrsync serves one at a time. At a daemon that does so, our calls wait for each other."""
        return self.device.location.transport != "ssh" or self.abilities.shell

    def writing_options(self) -> Sequence[str]:
        return ()

    def read_marker(self) -> Marker | None:
        """None if there is none. Raises Damaged or NewerFormat."""
        with tempfile.TemporaryDirectory(prefix="backupd-") as scratch:
            if not self.fetch(MARKER_NAME, fetched := os.path.join(scratch, MARKER_NAME)):
                return None
            with open(fetched, "rb") as file:
                return decode_marker(file.read(MAX_MARKER_BYTES))

    def write_marker(self, marker: Marker) -> None:
        """After any crash the device holds the old marker or all of the new one."""
        with tempfile.NamedTemporaryFile(prefix="backupd-") as file:
            file.write(encode_marker(marker))
            file.flush()
            self.store(MARKER_NAME, file.name)

    def swap_marker(self, expected: Marker, marker: Marker) -> bool:
        """A short cut that writes the marker if the expected one is there. False proves nothing."""
        return False

    def run_with_items(
        self, arguments: Argv, on_item: OnItem, paths: Iterable[bytes] | None = None
    ) -> tuple[int, bytes]:
        """Run rsync, and hand on what it says of each entry. Return its exit code and error output."""

        def on_line(line: bytes) -> None:
            if item := parse_item(line):
                on_item(item)

        return self.rsync.attempt([*ITEM_OPTIONS, *arguments], on_line, paths)

    def describe(
        self, tree: str, keeps: FilesystemFeatures, on_item: OnItem, paths: Iterable[bytes] | None = None
    ) -> None:
        """Report entries with the hashes of their stored bytes, computed where the device is."""
        scope = "-r" if paths is None else "--ignore-missing-args"
        self._read_items([COMPARE_HASHES, scope], tree, keeps, on_item, paths)

    def describe_links(self, trees: Sequence[str], keeps: FilesystemFeatures, on_item: OnItem) -> None:
        """Report the entries of several trees, and which are names of one file. No file is read."""
        rules = [
            f"--include=/{part}" for tree in trees for part in (f"{tree.partition('/')[0]}/", f"{tree}/***")
        ]
        self._read_items(["-rH", *rules, "--exclude=*"], "", keeps, on_item, None)

    def _read_items(
        self,
        options: list[str],
        directory: str,
        keeps: FilesystemFeatures,
        on_item: OnItem,
        paths: Iterable[bytes] | None,
    ) -> None:
        with tempfile.TemporaryDirectory(prefix="backupd-") as empty:
            arguments = ["-nlD", *options, *reading_options(keeps), self.rsync.url(directory), empty + "/"]
            exit_code, stderr = self.run_with_items(arguments, on_item, paths)
        # What could not be read has no item, or a hash of zeros: the caller will notice.
        if exit_code not in (23, 24):
            judge(f"read {self.device.location}", exit_code, stderr)

    def close(self) -> None:
        """Let go of the connection, or of the disk, so that it can be unmounted."""
        self.rsync.close()
