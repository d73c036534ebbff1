"""Keep the last backup of N days, weeks, months and years, by the rules of `borg prune`."""

from collections.abc import Hashable, Sequence
from dataclasses import astuple
from datetime import UTC, date, datetime, tzinfo

from policies.backups import is_writable, newest_first
from policies.model import Decision, History, Keep, PolicyError, Settings
from policies.paced import PacedPolicy
from policies.rules.window import load_zone
from policies.wording import span

RULES = ("daily", "weekly", "monthly", "yearly")


def periods_of(day: date) -> tuple[Hashable, ...]:
    """The day, week, month and year, in the order of RULES."""
    return day, day.isocalendar()[:2], (day.year, day.month), day.year


def kept_by(times: Sequence[float], keep: Keep, zone: tzinfo = UTC) -> dict[int, int]:
    """For times from newest to oldest: the index of each that is kept, with the index of its rule.

    A backup that one rule keeps does not count towards a later one. A rule that runs out of
    periods keeps the oldest backup.
    """
    periods = [periods_of(datetime.fromtimestamp(time, zone).date()) for time in times]
    kept: dict[int, int] = {}
    for rule, count in enumerate(astuple(keep)):
        last_of_period = [i for i in range(len(times)) if i == 0 or periods[i][rule] != periods[i - 1][rule]]
        chosen = [i for i in last_of_period if i not in kept][:count]
        kept.update(dict.fromkeys(chosen, rule))
        if len(chosen) < count:
            kept.setdefault(len(times) - 1, rule)
    return kept


def describe_rule(keep: Keep) -> str:
    counts = zip(astuple(keep), RULES, strict=True)
    return "calendar: " + ", ".join(f"{count} {rule}" for count, rule in counts if count)


class Calendar(PacedPolicy):
    def __init__(self, settings: Settings, k: int, keep: Keep) -> None:
        super().__init__(settings)
        counts = astuple(keep)
        if min(counts) < 0 or not 0 < sum(counts) <= k:
            message = f"the calendar rule keeps {sum(counts)} backups, but there are {k} devices"
            raise PolicyError(
                message, f"keep from 1 to {k} in all, or leave `keep` out to get the best split"
            )
        self.keep = keep
        self._zone = load_zone(settings.window.time_zone) if settings.window else UTC

    def describe(self) -> str:
        return describe_rule(self.keep)

    def choose(self, history: History, at: float) -> Decision:
        backups = newest_first(history)
        kept = kept_by([at, *(backup.time for backup in backups)], self.keep, self._zone)
        rule_of = {
            backup: kept.get(rank, -1)
            for rank, backup in enumerate(backups, 1)
            if is_writable(history.slots[backup.device])
        }
        # Backups that no rule keeps go first, then those of the finest rule; the oldest of either.
        backup = min(rule_of, key=lambda backup: (rule_of[backup], backup.time))
        subject = f"its backup, {span(at - backup.time)} old,"
        if rule_of[backup] < 0:
            return Decision(backup.device, at, f"{subject} is kept by no rule")
        return Decision(backup.device, at, f"{subject} is the oldest {RULES[rule_of[backup]]} one")
