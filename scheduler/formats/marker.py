"""The marker: whose device this is and which of its trees holds the backup. Replacing it is the commit."""

import hashlib
import json
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from scheduler.errors import BackupdError

FORMAT = 1
MARKER_NAME = "backupd.json"
MAX_MARKER_BYTES = 1 << 20

TreeName = Literal["a", "b"]
TREE_NAMES: tuple[TreeName, TreeName] = ("a", "b")
Timestamp = Annotated[float, Meta(ge=0, le=2e11)]
Count = Annotated[int, Meta(ge=0, le=1 << 62)]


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


class Keeps(Struct, frozen=True):
    """What a device's tree can hold. A change of any of these rules out sharing files between trees."""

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


class Abilities(Struct, frozen=True):
    """What a trial run on the device found."""

    probed_as: str = ""  # The trial is repeated when the way of reaching the device changes.
    keeps: Keeps = Keeps()
    basis: Literal["relative", "absolute"] | None = "relative"  # The form of --link-dest that links.
    removes_lists: bool = True
    fsync: bool = False
    shell: bool = False
    shell_tools: bool = False  # Its xargs, rm and cp take GNU's options.
    nanoseconds: bool = True  # Whether it keeps times that finely, and its rsync may compare them so.


class Stamp(Struct, frozen=True):
    """A backup's place in the job's history."""

    started: Timestamp  # The backup's time: when the scan began.
    ended: Timestamp  # Only a backup that ended before an infection is clean.
    serial: Count  # Rises with every backup of the job, whatever the clock does.
    policy_count: Count
    first_backup_time: Timestamp


class Backup(Struct, frozen=True):
    tree: TreeName
    manifest_sha256: Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
    stamp: Stamp
    entries: Count
    size: Count


class Hold(Struct, frozen=True):
    reason: str
    until: Timestamp | None = None

    def in_force(self, now: float) -> bool:
        return self.until is None or now < self.until


class Marker(Struct, frozen=True):
    identity: Identity
    abilities: Abilities
    backup: Backup | None = None
    spare_ready: bool = False  # False: the other tree is absent or in doubt.
    hold: Hold | None = None


def other_tree(tree: TreeName) -> TreeName:
    return "b" if tree == "a" else "a"


def encode_marker(marker: Marker) -> bytes:
    fields = {"format": FORMAT, **msgspec.to_builtins(marker)}
    return json.dumps({**fields, "checksum": _checksum(fields)}, indent=2).encode() + b"\n"


def decode_marker(data: bytes) -> Marker:
    try:
        fields = json.loads(data[:MAX_MARKER_BYTES])
        if fields["format"] > FORMAT:
            raise NewerFormat("the marker", fields["format"], FORMAT)
        # One flipped bit could otherwise name the wrong tree, and the good one would be overwritten.
        if fields.pop("checksum") != _checksum(fields):
            raise Damaged("the marker does not match its checksum")
        return msgspec.convert(fields, Marker)
    except (ValueError, KeyError, TypeError, RecursionError, msgspec.MsgspecError) as error:
        raise Damaged("the marker is not readable") from error


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()
