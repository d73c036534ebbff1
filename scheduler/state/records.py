"""What the state database remembers."""

from typing import Literal

from msgspec import Struct

from scheduler.formats.marker import Backup, Marker

Presence = Literal["present", "absent", "unclaimed", "foreign", "damaged", "unknown"]
Outcome = Literal["running", "ok", "warning", "failed", "interrupted", "blocked"]
RunKind = Literal["backup", "verify"]


class Sighting(Struct, frozen=True):
    """The last look at a device. Whatever was found there, the last marker of our own is kept."""

    presence: Presence = "unknown"
    marker: Marker | None = None
    problem: str = ""
    hint: str = ""

    @property
    def backup(self) -> Backup | None:
        return self.marker.backup if self.marker else None


class Verification(Struct, frozen=True):
    time: float
    manifest_sha256: str  # Which backup was verified.
    problem_count: int = 0
    damaged: tuple[bytes, ...] = ()  # To be copied afresh.
    copy_everything: bool = False  # Too much is damaged to list.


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

    @property
    def succeeded(self) -> bool:
        return self.outcome in ("ok", "warning")
