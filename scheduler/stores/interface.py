"""What every store does. `tests/stores/` holds each store, on each transport, to this contract.

Unless a method says otherwise:

- It raises TransferError if the device fails or cannot be reached, and DiskFull if it has no room.
- After a failure, a kill or a power cut at any point, every backup that the device lists is whole, and
  the call may be repeated.
- It beats the store's watchdog as it works, and is meant to be run under it.
- If it changes the device, the caller must be inside `writing`, and must have found the job's own marker
  there by `read`. It fails, and changes no backup, if that marker is no longer the one on the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Literal

from scheduler.config.model import Device
from scheduler.errors import BackupdError, Busy
from scheduler.findings import Findings
from scheduler.formats.listing import Entry
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Backup, Damaged, Hold, Identity, Marker, NewerFormat, Stamp
from scheduler.sources.scan import Scan
from scheduler.stores.damage import Damage
from scheduler.stores.space import Room, Space
from scheduler.system.watchdog import StallWatchdog

RECOVER_HINT = "its data is kept: run `backupd recover`"
NEW_DEVICE_HINT = "; if the device is new, run `backupd init`"

# Writes a sound copy of an entry, with its attributes, at a path on this machine. False if it has none.
Supply = Callable[[Entry, Manifest, bytes], bool]


@dataclass(frozen=True)
class DeviceReading:
    """What lies at a device's place."""

    store: "Store"
    marker: Marker | None = None
    presence: Literal["present", "absent", "unclaimed", "foreign", "damaged"] = "present"
    problem: str = ""
    hint: str = ""
    is_vacant: bool = False  # It was reached, and is empty or not yet created.
    mount_point: str | None = None  # Of the filesystem on which a local device's place lies.
    is_unmounted: bool = False  # The filesystem on which it used to lie is not there.
    doubt: str = ""  # For a damaged one: why `find_backups` may miss some, and how a person gets at them.

    @property
    def device(self) -> Device:
        return self.store.device

    def refusal(self) -> BackupdError:
        name = self.device.name
        # A device that is read without a config has its address for a name, which most problems hold.
        is_named = name == str(self.device.location) and name in self.problem
        return BackupdError(self.problem if is_named else f"{name}: {self.problem}", self.hint)


@dataclass(frozen=True)
class Filled:
    """How what was stored differs from what was scanned. The scan's listing has been mended to match."""

    sources_moved: bool  # Something was left out, or was stored in a later state.
    vanished_directories: tuple[bytes, ...]
    copied_files: int  # Those that no stored copy could stand for.
    copied_bytes: int

    def followed_by(self, later: "Filled") -> "Filled":
        return Filled(
            self.sources_moved or later.sources_moved,
            (*self.vanished_directories, *later.vanished_directories),
            self.copied_files + later.copied_files,
            self.copied_bytes + later.copied_bytes,
        )


@dataclass(frozen=True)
class Refusal:
    """The directory that was fetched into did not take something. This says nothing against the backup."""

    path: bytes  # As in the listing. It may be that of a temporary file, which no listing has.
    errno: int  # Zero if the store cannot tell.


@dataclass(frozen=True)
class Fetched:
    attribute_failures: int
    refusals: Sequence[Refusal]  # If there is any, the transfer may have ended early.


class Draft(ABC):
    """A backup in the making. The device does not list it until `commit`."""

    @property
    def found_damage(self) -> Mapping[Backup, Damage]:
        """What it has so far come across in the listed backups."""
        return {}

    @abstractmethod
    def needs(self, giving_up: Collection[Backup] = ()) -> Room:
        """An estimate of the room that `fill` will take, apart from what giving up these backups frees."""

    @abstractmethod
    def growth(self) -> Iterator[tuple[bytes, int]]:
        """The path and the size of each file that must be copied."""

    @abstractmethod
    def fill(self, giving_up: Sequence[Backup] = ()) -> Filled:
        """Store the scan's files. The backups given up are dropped first, whether or not this succeeds."""

    @abstractmethod
    def revise(self, scan: Scan) -> None:
        """After `fill`: take a later scan instead. The next `fill` stores only what differs."""

    @abstractmethod
    def commit(self, stamp: Stamp, hold: Hold | None, displaced: Callable[[], Sequence[Backup]]) -> Backup:
        """Make the backup durable; then, in one step, list it and stop listing those that it displaces.

        `displaced` is asked at the last moment, and may raise to call the commit off.
        """

    @abstractmethod
    def tidy(self, config_copy: bytes) -> None:
        """After `commit`: free the room of what was displaced, and leave the job's config on the device.

        This may use up the scan's listing.
        """

    @abstractmethod
    def abort(self) -> None:
        """Free the room that `fill` has taken. Without this, the next backup does so."""


class Store(ABC):
    """Nothing is touched until it is first used."""

    device: Device
    watchdog: StallWatchdog

    @abstractmethod
    def read(self) -> DeviceReading:
        """Find out what is there, whoever it belongs to. It changes nothing, and raises no BackupdError."""

    @property
    @abstractmethod
    def marker(self) -> Marker:
        """The device's identity and backups, as last read or written by this store."""

    @abstractmethod
    def claim(self, identity: Identity) -> None:
        """Take a vacant place into use. This alone needs neither a marker nor the lock."""

    @abstractmethod
    def try_out(self, again: bool = False) -> None:
        """Learn what the device can keep, if that is not yet known, and raise if it is unfit for backups."""

    @property
    def trial_would_upgrade(self) -> bool:
        """Whether `try_out` may write a marker that the last release can no longer read."""
        return False

    def caveats(self) -> list[str]:
        """What its owner should know of this kind of device, if nothing is wrong. Each follows its name."""
        return []

    @abstractmethod
    def writing(self) -> AbstractContextManager[None]:
        """Be the device's one writer, or raise Busy. Where it cannot lock, the overtaken writer fails."""

    @abstractmethod
    def reading(self, backup: Backup) -> AbstractContextManager[None]:
        """Ask writers to keep this backup, where the device can lock. It never fails for want of a lock."""

    @abstractmethod
    def is_being_read(self, backup: Backup) -> bool:
        """Whether some process is inside `reading`. False where the device cannot lock."""

    @abstractmethod
    def manifest(self, backup: Backup) -> Manifest | None:
        """The backup's listing, from the cache or else from the device. None if neither has a sound one."""

    @abstractmethod
    def vanished(self) -> Sequence[Backup]:
        """Listed backups whose files are not there at all."""

    @abstractmethod
    def find_backups(self) -> list[tuple[Backup, Manifest]]:
        """The backups that seem complete, oldest first, for when the marker cannot say."""

    @abstractmethod
    def begin(self, scan: Scan, findings: Findings, damage: Mapping[str, Damage], in_place: bool) -> Draft:
        """Work out what a backup of this scan needs, and clear away what failed ones left behind.

        Nothing that `damage` names, by backup id, is shared with it. With `in_place` it will be made out
        of the device's one backup, which the caller must give up.
        """

    @abstractmethod
    def fetch(
        self,
        backup: Backup,
        paths: Sequence[bytes],
        into: bytes,
        on_file: Callable[[bytes, bytes], None],
        skipping: Sequence[bytes] = (),
    ) -> Fetched:
        """Copy these paths, with all below them but `skipping`, as far as they can be read and written.

        The caller must check the result against the manifest. `on_file` may be told a file's path and
        hash, to spare it the reading. `into` is empty, or holds what an earlier call has left there.
        """

    @abstractmethod
    def verify(self, backups: Sequence[Backup]) -> Iterator[tuple[Backup, Damage]]:
        """Check every stored byte of each backup in turn. What neighbours share is read once."""

    @abstractmethod
    def spread_of(self, backup: Backup, damage: Damage) -> dict[str, Damage]:
        """By id, what this damage spoils in the other backups. Only the damaged files are read."""

    @abstractmethod
    def repair(self, damage: Mapping[str, Damage], supply: Supply) -> None:
        """Mend what can be mended of a whole device's damage. Only another `verify` tells what that was."""

    @abstractmethod
    def hold(self, holds: Mapping[str | None, Hold | None]) -> None:
        """Set or lift holds, by id. The key None stands for a device that has no backup."""

    @abstractmethod
    def drop(self, backups: Sequence[Backup]) -> None:
        """Stop listing these backups, then free their room. The caller decides whether that is allowed."""

    @abstractmethod
    def relabel(self, identity: Identity) -> None:
        """Give the device another name, host or config."""

    @abstractmethod
    def lists_what_is_there(self) -> bool:
        """False if a power cut seems to have brought back an older marker."""

    @abstractmethod
    def relist(self, identity: Identity, backups: Sequence[Backup], remembered: Marker | None) -> None:
        """Replace a lost or outdated marker with one that lists these, and keeps the holds it remembers."""

    @abstractmethod
    def space(self) -> Space:
        """It is worked out from the manifests, without reading the backups."""

    @property
    @abstractmethod
    def tells_free_space(self) -> bool:
        """Whether `space` can say what is free. This touches nothing."""

    def config_copy(self) -> bytes:
        """What `Draft.tidy` last left on the device, unchecked. It is empty if there is none."""
        return b""

    @abstractmethod
    def manual_location(self, backup: Backup) -> str:
        """Where a person finds the backup's files without backupd."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the connection, or of the disk, so that it can be unmounted."""

    def _failed_reading(self, error: BackupdError) -> DeviceReading:
        if isinstance(error, Damaged):
            return DeviceReading(self, None, "damaged", str(error), RECOVER_HINT)
        is_newer = isinstance(error, NewerFormat)
        return DeviceReading(self, None, "foreign" if is_newer else "absent", str(error), error.hint)

    def _required_manifest(self, backup: Backup) -> Manifest:
        if (manifest := self.manifest(backup)) is None:
            raise Damaged(f"the manifest of {backup.id} on {self.device.name} is damaged")
        return manifest

    def _second_writer_error(self) -> Busy:
        return Busy(
            f"another backupd is writing to {self.device.name}",
            hint="wait for it to end. If it is this job, give both the same state_dir",
        )
