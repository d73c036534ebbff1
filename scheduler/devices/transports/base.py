"""What every transport can do to a device's directory. Names are relative to that directory."""

import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from types import TracebackType
from typing import Self

from scheduler.config.model import Device
from scheduler.devices.transports.rsync import OnItem, Rsync, reading_options
from scheduler.devices.transports.rsync_output import judge
from scheduler.formats.marker import (
    MARKER_NAME,
    MAX_MARKER_BYTES,
    Abilities,
    Keeps,
    Marker,
    decode_marker,
    encode_marker,
)
from scheduler.system.pulse import Pulse


class Transport(ABC):
    def __init__(self, device: Device, pulse: Pulse) -> None:
        self.device = device
        self.rsync = Rsync(device.location, pulse, device.bandwidth_limit)
        self.abilities = Abilities()

    @property
    def pulse(self) -> Pulse:
        return self.rsync.pulse

    @property
    def route(self) -> str:
        """All that a trial run's result depends on, on our side."""
        place = self.device.location
        return f"{place} uid={os.geteuid()} fake_super={self.device.fake_super} key={place.ssh_key}"

    def adopt(self, abilities: Abilities) -> None:
        """What was found by another route cannot be relied on."""
        self.abilities = abilities if abilities.probed_as == self.route else Abilities()

    @abstractmethod
    def top_names(self) -> list[str] | None:
        """What the directory holds, or None if it does not exist."""

    @abstractmethod
    def create(self) -> None:
        """Make the directory if need be, and close it to other users."""

    @abstractmethod
    def fetch(self, name: str, to: str) -> bool:
        """Copy a file to a path on this machine. False if it does not exist."""

    @abstractmethod
    def existing(self, names: Sequence[str]) -> set[str]:
        """Those that are there, with no symlink on the way. One that ends in a slash must be a directory."""

    @abstractmethod
    def store(self, name: str, source: str) -> None:
        """Replace a file with a copy of one on this machine, atomically."""

    @abstractmethod
    def delete(self, name: str) -> None:
        """Remove a file or a whole tree, if it exists."""

    @abstractmethod
    def make_directories(self, name: str) -> None: ...

    @abstractmethod
    def remove_paths(self, tree: str, paths: Iterable[bytes]) -> None:
        """Remove entries, with all below them, never following a symlink."""

    @abstractmethod
    def can_link(self) -> bool:
        """Whether `link_paths` works. If not, it is left to rsync's --link-dest."""

    @abstractmethod
    def link_paths(self, basis: str, tree: str, paths: Iterable[bytes]) -> list[bytes]:
        """Hard-link entries from one tree into the other. Return those for which that may have failed."""

    @abstractmethod
    def list_paths(self, tree: str, on_path: Callable[[bytes], None]) -> None: ...

    @abstractmethod
    def flush(self) -> None:
        """Make all that was written durable, as far as the far end allows."""

    @abstractmethod
    def basis_path(self, basis: str) -> str:
        """How rsync must be told of another tree, for --link-dest and --copy-dest."""

    def takes_several_clients(self) -> bool:
        """rrsync serves one at a time, and a daemon may."""
        return self.device.location.transport == "local" or self.abilities.shell

    def free_bytes(self) -> int | None:
        return None

    def writing_options(self) -> Sequence[str]:
        return ()

    def read_marker(self) -> Marker | None:
        with tempfile.TemporaryDirectory(prefix="backupd-") as scratch:
            if not self.fetch(MARKER_NAME, copy := os.path.join(scratch, MARKER_NAME)):
                return None
            with open(copy, "rb") as file:
                marker = decode_marker(file.read(MAX_MARKER_BYTES))
        self.adopt(marker.abilities)
        return marker

    def write_marker(self, marker: Marker) -> None:
        self.adopt(marker.abilities)
        self.store_bytes(MARKER_NAME, encode_marker(marker))

    def store_bytes(self, name: str, content: bytes) -> None:
        with tempfile.NamedTemporaryFile(prefix="backupd-") as file:
            file.write(content)
            file.flush()
            self.store(name, file.name)

    def describe(
        self, tree: str, keeps: Keeps, on_item: OnItem, paths: Iterable[bytes] | None = None
    ) -> None:
        """Report entries with the hashes of their stored bytes, computed where the device is."""
        scope = "-r" if paths is None else "--ignore-missing-args"
        with tempfile.TemporaryDirectory(prefix="backupd-") as empty:
            arguments = ["-nlDc", scope, *reading_options(keeps), self.rsync.url(tree), empty + "/"]
            exit_code, stderr = self.rsync.attempt_items(arguments, on_item, paths)
        # What could not be read has no item, or a hash of zeros: the caller will notice.
        if exit_code not in (23, 24):
            judge(f"read {self.device.location}", exit_code, stderr)

    def close(self) -> None:
        self.rsync.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
