"""Which backup to restore, and which to try if that one fails."""

import shlex
from dataclasses import dataclass

from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.restore.catalog import Candidate, find_candidates, no_backup_error
from scheduler.text import format_time


@dataclass(frozen=True)
class Choice:
    chosen: Candidate
    fallback: Candidate | None
    warnings: list[str]

    def fallback_hint(self) -> str:
        if self.fallback is None:
            return "no other backup that fits can be read just now"
        return f"the next candidate is {self.fallback}: use --device {shlex.quote(self.fallback.device.name)}"


def choose_backup(job: Job, name: str | None, before: float | None) -> Choice:
    """The named device's, or else the newest that ended before `before`."""
    named = job.device(name) if name is not None else None
    candidates, unknown = find_candidates(job, job.config.devices)
    if named:
        if not any(it.device == named for it in candidates):
            problems = [look for look in unknown if look.device == named]
            raise problems[0].refusal() if problems else BackupdError(f"{named.name} holds no backup")
        unknown = []
        while candidates[0].device != named:
            del candidates[0]
    if not candidates:
        raise no_backup_error(job, unknown)
    fitting = [it for it in candidates if before is None or it.backup.stamp.ended < before]
    if not fitting:
        oldest = min(candidates, key=lambda it: it.backup.stamp.ended)
        raise BackupdError(f"no backup ended before {format_time(before or 0)}", f"the oldest is {oldest}")
    fallback = next((it for it in fitting[1:] if not it.problem and not it.is_damaged), None)
    warnings = [f"{look.refusal()}; it may hold a better backup" for look in unknown]
    choice = Choice(fitting[0], fallback, warnings)
    if choice.chosen.problem:
        raise BackupdError(f"cannot read {choice.chosen}: {choice.chosen.problem}", choice.fallback_hint())
    return choice
