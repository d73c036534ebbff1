"""What the state database remembers."""

from typing import Literal

from msgspec import Struct

from scheduler.formats.marker import Backup, Hold, Marker

Presence = Literal["present", "absent", "unclaimed", "foreign", "damaged", "unknown"]
Outcome = Literal["running", "ok", "warning", "failed", "interrupted", "blocked"]
RunKind = Literal["backup", "verify"]

RELEASE = Hold("", until=0)  # A hold that is over takes the place of the one on the device.


class LastSeen(Struct, frozen=True):
    """The last reading of a device. Whatever was found there, the last marker of our own is kept."""

    presence: Presence = "unknown"
    marker: Marker | None = None
    problem: str = ""
    hint: str = ""
    may_be_wiped: bool = False  # It counts as absent, but its host answers and lacks its backups.

    @property
    def backups(self) -> tuple[Backup, ...]:
        """Oldest first."""
        return self.marker.upgraded().backups if self.marker else ()


class Verification(Struct, frozen=True):
    time: float
    manifest_sha256: str = ""  # Which backup was verified. It is empty in the record of a whole device.
    problem_count: int = 0
    damaged: tuple[bytes, ...] = ()  # The first of the damaged paths, if there are very many.
    run_id: int = (
        0  # The newest run when a whole device was verified, which orders it whatever the clock does.
    )
    has_vanished: bool = False  # Nothing was read, since the backup was not there.


class DeviceUse(Struct, frozen=True):
    """What a device's backups took when it was last written."""

    used_bytes: int
    unique_bytes: dict[str, int]  # By id, for every backup that it held then.
    backlog: str = ""
    left_to_prune: tuple[str, ...] = ()


class HistoryMark(Struct, frozen=True):
    """How good the history was just after one backup."""

    time: float
    backups: int  # On that device.
    expected_loss_s: float


class RoomLog(Struct, frozen=True):
    marks: tuple[HistoryMark, ...] = ()
    made_room_at: float | None = None  # When a backup last had to go for want of space.


class Mount(Struct, frozen=True):
    path: str  # The device's, so that the record lapses when the config names another.
    mount_point: str


class GuardBaseline(Struct, frozen=True):
    manifest_sha256: str
    memory: bytes


class Suspicion(Struct, frozen=True):
    time: float
    evidence: tuple[str, ...]


class Run(Struct):
    kind: RunKind
    started: float
    device: str | None = None
    reason: str = ""
    scheduled: bool = False
    outcome: Outcome = "running"
    ended: float | None = None
    error: str = ""
    hint: str = ""
    warnings: tuple[str, ...] = ()
    degraded: bool = False  # A warning needs the user: something was left out, or a hook failed.
    device_at_fault: bool = False
    entries: int = 0
    copied_files: int = 0
    copied_bytes: int = 0
    id: int = 0
    backup: str | None = None  # The id of the backup that it made.
    dropped: tuple[str, ...] = ()  # The ids of those that it dropped, for whatever reason.
    dropped_for_room: tuple[str, ...] = ()

    @property
    def succeeded(self) -> bool:
        return self.outcome in ("ok", "warning")
