"""What every policy is given and what it answers. Times are seconds since the epoch."""

from dataclasses import dataclass
from typing import Protocol

DAY_S = 86400.0


class PolicyError(ValueError):
    """Settings or weights that no policy can work with."""

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message)
        self.hint = hint


@dataclass(frozen=True)
class KeptBackup:
    """One backup on a device, as a policy sees it."""

    time: float
    protected: bool = False  # It may not be dropped, but it still counts.


@dataclass(frozen=True)
class Slot:
    """One device, as a policy sees it."""

    backup_time: float | None = None  # Of the backup that was made last. None: the device is empty.
    present: bool = True  # False: unplugged or unreachable. Its backups still count.
    held: bool = False  # The device may not be written. Its backups still count.
    capacity: int = 1  # The most backups that it should hold.
    # In the order in which they were made, whatever the clock said. It may be left empty for a device
    # with a capacity of one, which `backup_time` and `held` describe in full.
    backups: tuple[KeptBackup, ...] = ()


@dataclass(frozen=True)
class History:
    """All that a policy may know. The markers on the devices are enough to rebuild it."""

    slots: tuple[Slot, ...]
    first_backup_time: float | None = None
    backup_count: int = 0  # Backups that advanced the policy: no failures, no early refreshes.
    advanced_at: float | None = None  # The time of the last of those. None: that of the newest backup.


@dataclass(frozen=True)
class Decision:
    device: int | None  # An index into the slots; None when no device may be written.
    due_at: float
    reason: str
    attach: int | None = None  # An absent device that would serve better, if attached by `due_at`.
    advances: bool = True  # False for a run so early that it only refreshes the newest backup.
    # Indices into the device's `backups`: what goes once the new backup is complete. None: all of them.
    drops: tuple[int, ...] | None = None
    spared: int | None = None  # A device that is present, but was left alone for the sake of its backup.


@dataclass(frozen=True)
class Window:
    """When scheduled backups may start. An end at or before the start lies on the next day."""

    start_minute: int = 0
    end_minute: int = 0
    weekdays: frozenset[int] = frozenset(range(7))  # Of the window's start; 0 is Monday.
    time_zone: str = "UTC"


@dataclass(frozen=True)
class Keep:
    """The `calendar` policy's rule."""

    daily: int = 0
    weekly: int = 0
    monthly: int = 0
    yearly: int = 0


@dataclass(frozen=True)
class AlsoKeep:
    """Records that must outlive the horizon: one backup for each of so many months and years."""

    monthly: int = 0
    yearly: int = 0


@dataclass(frozen=True)
class Settings:
    name: str = "learned"
    objective: str = "exposure"
    min_interval_s: float = DAY_S / 2
    max_interval_s: float | None = DAY_S  # None only with the discrepancy objective.
    horizon_s: float = 180 * DAY_S
    typical_dwell_s: float = 11 * DAY_S
    keep: Keep | None = None  # None: the best split for the number of devices.
    weights: str | None = None  # A user's own file, in place of the shipped one.
    window: Window | None = None
    device_loss: float = 0.2  # The chance that one of several devices is gone when it is needed.
    also_keep: AlsoKeep = AlsoKeep()


class Policy(Protocol):
    """Chooses among devices that hold backups. The planner adds the rules that all policies share."""

    def describe(self) -> str:
        """Name the scheme in force, in a few words."""

    def decide(self, history: History, now: float) -> Decision:
        """Return the next backup, at `now` or later, on a device that is present and not held."""


POLICY_NAMES = ("learned", "greedy", "worst-case", "ddpg", "round-robin", "hanoi", "calendar")
DISCREPANCY_ONLY = ("worst-case", "ddpg")  # These policies serve no other objective.
MOST_BACKUPS = 256  # On one device.
OBJECTIVES = ("exposure", "discrepancy")
