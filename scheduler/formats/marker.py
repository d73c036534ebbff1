"""The marker: whose device this is, and which backups it holds. Replacing it is the commit."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from scheduler.errors import BackupdError
from scheduler.formats.ids import id_of

FORMAT = 2
MARKER_NAME = "backupd.json"
MAX_MARKER_BYTES = 1 << 20
NAME_MAX = 255  # Most filesystems hold names of so many bytes.
TREE_PATTERN = r"\A(a|b|t[0-9]{1,4})\Z"

TreeName = Annotated[str, Meta(pattern=TREE_PATTERN)]
StoredName = Annotated[str, Meta(pattern=rf"{TREE_PATTERN}|\Ar[0-9a-f]{{12}}\Z")]  # A tree, or a snapshot.
Digest = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Timestamp = Annotated[float, Meta(ge=0, le=2e11)]
Count = Annotated[int, Meta(ge=0, le=1 << 62)]
# The forms of --link-dest, the best first. With "below", the basis must lie inside the destination.
BasisForm = Literal["absolute", "relative", "below"]


class Damaged(BackupdError):
    """Bytes that should be a marker or a manifest, and are not."""


class NewerFormat(BackupdError):
    def __init__(self, what: str, found: int, known: int) -> None:
        super().__init__(
            f"{what} has format {found}, and this backupd reads only up to format {known}",
            hint="upgrade backupd; nothing was changed",
        )


class Identity(Struct, frozen=True):
    job: str  # Random, drawn by the first `init`.
    device: str
    host: str  # With `config`, lets the job recognise its devices after losing its state.
    config: str


class FilesystemFeatures(Struct, frozen=True):
    """What a device can hold. Backups share files only if it stored them alike for both."""

    owners: bool = True
    modes: bool = True
    symlinks: bool = True
    hard_links: bool = True
    acls: bool = True
    xattrs: bool = True
    fifos: bool = True
    device_nodes: bool = True
    letter_case: bool = True
    any_name: bool = True
    fake_super: bool = False
    hash: Literal["xxh128", "md5"] = "xxh128"

    def stores_files_like(self, other: "FilesystemFeatures") -> bool:
        """Whether special files are kept makes no difference to the others."""
        return replace(self, fifos=other.fifos, device_nodes=other.device_nodes) == other


class Abilities(Struct, frozen=True):
    """What a trial run on the device found."""

    probed_as: str = ""  # The trial is repeated when the way of reaching the device changes.
    keeps: FilesystemFeatures = FilesystemFeatures()
    basis: BasisForm | None = "relative"
    removes_lists: bool = True
    fsync: bool = False
    shell: bool = False
    shell_tools: bool = False  # Its xargs, rm and cp take GNU's options.
    nanoseconds: bool = True  # Whether it keeps times that finely, and its rsync may compare them so.
    protocol: int = 0  # The version of rsync's protocol that a far end speaks. Zero if it is not known.
    longest_name: int = NAME_MAX  # It is counted in bytes.

    @property
    def shares_files(self) -> bool:
        return self.basis is not None


class Stamp(Struct, frozen=True):
    """A backup's place in the job's history."""

    started: Timestamp  # The backup's time: when the scan began.
    ended: Timestamp  # Only a backup that ended before an infection is clean.
    serial: Count  # Rises with every backup of the job, whatever the clock does.
    policy_count: Count
    first_backup_time: Timestamp
    advanced_at: Timestamp | None = None  # The time of the last backup that advanced the policy.
    predecessors_ended: Timestamp = 0.0  # The latest end of any earlier backup, dropped ones included.

    def is_backdated(self, now: float) -> bool:
        """Whether an earlier backup bore a later date. One in the future is itself wrong."""
        return self.ended < self.predecessors_ended <= now


class Hold(Struct, frozen=True):
    """What the user has said of a backup. One that is only marked as infected has a hold that is over."""

    reason: str
    until: Timestamp | None = None
    infection: str = ""  # Why the backup counts as infected, if it does. This outlasts `until`.

    def in_force(self, now: float) -> bool:
        return self.until is None or now < self.until


class Backup(Struct, frozen=True):
    tree: StoredName  # Where its store keeps it. Nobody else may read a meaning into this.
    manifest_sha256: Digest
    stamp: Stamp
    entries: Count
    size: Count
    hold: Hold | None = None

    @property
    def id(self) -> str:
        return id_of(self.stamp.serial)


class Spare(Struct, frozen=True):
    """A tree that holds nothing but parts of the newest backup, and from which the next one is made."""

    tree: TreeName
    manifest_sha256: Digest  # Of the listing of what is left in it, which only the writer's cache has.
    directories: Count


class Writer(Struct, frozen=True):
    """Whoever last began to change the device. A writer that finds another's token has been overtaken."""

    token: str
    tree: TreeName


class Marker(Struct, frozen=True):
    identity: Identity
    abilities: Abilities
    backup: Backup | None = None  # The newest.
    earlier: tuple[Backup, ...] = ()  # The others, oldest first.
    spare: Spare | None = None
    writer: Writer | None = None
    hold: Hold | None = None  # A device without a backup can be held as a whole.
    last_serial: Count = 0  # The highest that it ever listed, so that a dropped backup's id stays unused.
    # Snapshots that `recover` could not list. They may have been backups, so only a person removes them.
    spared: tuple[StoredName, ...] = ()

    @property
    def backups(self) -> tuple[Backup, ...]:
        """Oldest first."""
        return (*self.earlier, self.backup) if self.backup else ()

    def with_backups(self, backups: Iterable[Backup]) -> "Marker":
        ordered = sorted(backups, key=lambda backup: backup.stamp.serial)
        last_serial = max([self.last_serial, *(backup.stamp.serial for backup in (*self.backups, *ordered))])
        return replace(
            self,
            backup=ordered[-1] if ordered else None,
            earlier=tuple(ordered[:-1]),
            last_serial=last_serial,
        )

    def with_holds(self, holds: Mapping[str | None, Hold | None]) -> "Marker":
        """They are given by id. The key None stands for a device that has no backup."""
        if not self.backups:
            return replace(self, hold=holds.get(None, self.hold))
        return self.with_backups(replace(one, hold=holds.get(one.id, one.hold)) for one in self.backups)

    def upgraded(self) -> "Marker":
        """In format 1 a hold on a device stood for a hold on its one backup."""
        if self.hold and self.backup:
            return replace(self, backup=replace(self.backup, hold=self.hold), hold=None)
        return self


def encode_marker(marker: Marker) -> bytes:
    fields = {"format": FORMAT, **msgspec.to_builtins(marker)}
    if marker.backup:
        # The ids are written for people and scripts. We work them out from the serials.
        *earlier, fields["backup"] = ({"id": one.id, **msgspec.to_builtins(one)} for one in marker.backups)
        fields["earlier"] = earlier
    data = json.dumps({**fields, "checksum": _checksum(fields)}, indent=2).encode() + b"\n"
    if len(data) > MAX_MARKER_BYTES:
        raise BackupdError("the marker would grow too large to be read again", "give holds shorter reasons")
    return data


def decode_marker(data: bytes) -> Marker:
    """Reads every released format. Raises Damaged or NewerFormat."""
    try:
        fields = json.loads(data[:MAX_MARKER_BYTES])
        if fields["format"] > FORMAT:
            raise NewerFormat("the marker", fields["format"], FORMAT)
        # One flipped bit could otherwise name the wrong tree, and the good one would be overwritten.
        if fields.pop("checksum") != _checksum(fields):
            raise Damaged("the marker does not match its checksum")
        marker = msgspec.convert(fields, Marker).upgraded()
    except (ValueError, KeyError, TypeError, RecursionError, msgspec.MsgspecError) as error:
        raise Damaged("the marker is not readable") from error
    trees = [part.tree for part in (*marker.backups, marker.spare) if part]
    if len(set(trees)) < len(trees) or (marker.earlier and not marker.backup):
        raise Damaged("the marker contradicts itself")
    return marker


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()
