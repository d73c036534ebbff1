"""Always overwrite the oldest backup."""

from policies.backups import is_writable, newest_first
from policies.model import Decision, History
from policies.paced import PacedPolicy
from policies.wording import span


class RoundRobin(PacedPolicy):
    def describe(self) -> str:
        return "round-robin"

    def choose(self, history: History, at: float) -> Decision:
        oldest = [backup for backup in newest_first(history) if is_writable(history.slots[backup.device])][-1]
        reason = f"its backup, {span(at - oldest.time)} old, is next in turn"
        return Decision(oldest.device, at, reason)
