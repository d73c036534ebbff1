"""The shape of every policy for the `exposure` objective: a wait, then a device."""

from abc import ABC, abstractmethod

from policies.backups import newest_first
from policies.model import Decision, History, PolicyError, Settings


class PacedPolicy(ABC):
    """Waits `max_interval` unless a subclass knows better. Every slot it sees holds a backup."""

    def __init__(self, settings: Settings) -> None:
        if settings.max_interval_s is None:
            raise PolicyError(f"the {settings.name} policy needs a max_interval", "set one, such as 24h")
        self.settings = settings
        self.max_interval_s = settings.max_interval_s

    @abstractmethod
    def describe(self) -> str:
        """Name the scheme in force, in a few words."""

    @abstractmethod
    def choose(self, history: History, at: float) -> Decision:
        """Pick a writable device for a backup at this very time."""

    def wait_s(self, history: History) -> float:
        """The time from the newest backup to the next."""
        return self.max_interval_s

    def decide(self, history: History, now: float) -> Decision:
        wait_s = self.wait_s(history)
        due_at = newest_first(history)[0].time + wait_s
        if now <= due_at:
            return self.choose(history, due_at)
        # Count lateness in whole waits, so that a slightly late run takes the announced device.
        decision = self.choose(history, due_at + (now - due_at) // wait_s * wait_s)
        return Decision(decision.device, now, decision.reason)
