"""What a policy for several backups on a device must answer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from policies.model import PolicyError, Settings
from policies.several.stock import PlacedBackup, Stock
from policies.wording import span


class Choice(NamedTuple):
    device: int
    drop: PlacedBackup | None  # None where the device has room.
    reason: str


class StockPolicy(ABC):
    """The stock that it is shown holds at least one backup, and none that is dated in the future."""

    def __init__(self, settings: Settings, capacities: Sequence[int]) -> None:
        self.settings = settings
        self.capacities = capacities
        self.interval_s = settings.max_interval_s or settings.min_interval_s

    @abstractmethod
    def describe(self) -> str:
        """Name the scheme in force, in a few words."""

    @abstractmethod
    def choose(self, stock: Stock, devices: Sequence[int], at: float) -> Choice:
        """Pick one of these devices for a backup at `at`, and an unprotected backup there if it is full.

        Every device that is offered has room or such a backup.
        """

    def wait_s(self, stock: Stock, devices: Sequence[int]) -> float:
        """The time from the newest backup to the next, which one of these devices will take."""
        return self.interval_s

    def notes(self, stock: Stock, now: float) -> list[str]:
        """What the user should know about this policy's schedule."""
        return []


def require_max_interval(settings: Settings) -> None:
    if settings.max_interval_s is None:
        raise PolicyError(f"the {settings.name} policy needs a max_interval", "set one, such as 24h")


def adding(device: int) -> Choice:
    return Choice(device, None, "it has room")


def replacing(backup: PlacedBackup, at: float, which: str) -> Choice:
    return Choice(backup.device, backup, f"replaces {which}, {span(max(0.0, at - backup.time))} old")
