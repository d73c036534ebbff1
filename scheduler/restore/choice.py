"""Which backup to restore, and which to try if that one fails."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from scheduler.errors import BackupdError
from scheduler.findings import Trouble
from scheduler.job import Job
from scheduler.journal import omissions_of
from scheduler.restore.catalog import (
    NOT_ATTACHED,
    Candidate,
    find_candidate,
    find_candidates,
    known_candidates,
    manifest_of,
    no_backup_error,
    not_found_error,
    pick_named,
    unmarked,
)
from scheduler.restore.dating import Dating
from scheduler.restore.selection import look_up
from scheduler.text import count_of, format_time, printable


@dataclass(frozen=True)
class Choice:
    chosen: Candidate
    alternatives: list[Candidate]  # Those that would also fit, and are not known to be damaged.
    warnings: list[str]

    @property
    def fallback(self) -> Candidate | None:
        return next(iter(self.alternatives), None)

    def after_damage(self, job: Job) -> "Choice":
        """The damage that a restore has met may spoil the alternatives too."""
        spoiled = {known.id for known in job.inventory().backups() if known.damage}
        return replace(self, alternatives=[one for one in self.alternatives if one.backup.id not in spoiled])

    def fallback_hint(self) -> str:
        if self.fallback is None:
            return "no other backup that fits can be read just now"
        return f"the next candidate is {self.fallback}: use {self.fallback.option}"


def choose_backup(job: Job, name: str | None, before: float | None, holding: Sequence[bytes] = ()) -> Choice:
    """The backup with this id, the named device's newest, or else the newest that ended before `before`.

    Unless one is named, backups are passed over that lack a path in `holding`, or are marked as infected.
    """
    candidates, unknown = find_candidates(job, job.config.devices)
    everything = candidates
    if name is not None:
        if (named := pick_named(job, candidates, name)) is None:
            raise not_found_error(job, name, unknown)
        candidates, unknown = candidates[candidates.index(named) :], []
    if not candidates:
        raise no_backup_error(job, unknown)
    fitting = ended_before(job, candidates, before)
    too_late = candidates[: len(candidates) - len(fitting)]
    passed_over = [candidate for candidate in too_late if candidate.backup.stamp.ended < (before or 0)]
    in_time = fitting if name is None else everything
    if name is None:
        fitting = _unmarked_from_first_holder(job, fitting, holding, before)
    alternatives = [
        other for other in fitting[1:] if not (other.problem or other.is_damaged or other.infection)
    ]
    warnings = [f"{reading.refusal()}; it may hold a better backup" for reading in unknown]
    warnings += dict.fromkeys(f"{one.device.name}: {one.doubt}" for one in everything if one.doubt)
    warnings += [
        f"{candidate} was passed over: it was made after a backup with a later date, so a clock was wrong"
        for candidate in passed_over
    ]
    omissions = omissions_of(
        job, fitting[0].backup.id, Trouble.UNREADABLE, Trouble.UNSTORABLE, Trouble.SPOILT, Trouble.UNMOUNTED
    )
    warnings += [f"{fitting[0]} is incomplete: {line}" for line in omissions]
    choice = Choice(fitting[0], alternatives, warnings + infection_warnings(in_time, fitting[0], name))
    if choice.chosen.problem:
        device = choice.chosen.device
        attach = f"attach {device.name}; " if choice.chosen.problem == NOT_ATTACHED else ""
        raise BackupdError(
            f"cannot read {choice.chosen}: {choice.chosen.problem}", attach + choice.fallback_hint()
        )
    return choice


def choose_to_list(job: Job, name: str | None, before: float | None = None) -> Choice:
    """For a command that reads only the manifest, so that the device need not be attached."""
    if name is not None:
        chosen = find_candidate(job, name)
        return Choice(chosen, [], infection_warnings((), chosen, name))
    fitting = ended_before(job, known_candidates(job), before)
    chosen = unmarked(fitting)[0]
    return Choice(chosen, [], infection_warnings(fitting, chosen, name))


def infection_warnings(fitting: Sequence[Candidate], chosen: Candidate, name: str | None) -> list[str]:
    if chosen.infection:
        return [f"{chosen} is marked as infected: {chosen.infection}"]
    serial = chosen.backup.stamp.serial
    newer = [one for one in fitting if one.infection and one.backup.stamp.serial > serial]
    if name is not None:
        newer = [one for one in newer if one.device == chosen.device and name.lower() != chosen.backup.id]
    return [f"passed over {count_of(len(newer), 'newer backup')} marked as infected"] if newer else []


def ended_before(job: Job, candidates: list[Candidate], moment: float | None) -> list[Candidate]:
    """Raises if there is none."""
    if moment is None:
        return candidates
    dating = Dating((candidate.backup for candidate in candidates), job.clock())
    if fitting := [candidate for candidate in candidates if dating.ended_by(candidate.backup) < moment]:
        return fitting
    raise BackupdError(f"no backup ended before {format_time(moment)}", f"the oldest is {candidates[-1]}")


def _unmarked_from_first_holder(
    job: Job, candidates: list[Candidate], paths: Sequence[bytes], before: float | None
) -> list[Candidate]:
    if not paths:
        return unmarked(candidates)
    if (first := _from_first_holder(job, candidates, paths, before)[0]).infection:
        try:
            return _from_first_holder(job, unmarked(candidates), paths, before)
        except BackupdError as error:
            hint = f"to take it from the newest all the same, add `--backup {first.backup.id}`"
            raise BackupdError("only backups that are marked as infected hold that", hint) from error
    return candidates[candidates.index(first) :]


def _from_first_holder(
    job: Job, candidates: list[Candidate], paths: Sequence[bytes], before: float | None
) -> list[Candidate]:
    wanted, seen = {path for path in paths if path}, set()
    for index, candidate in enumerate(candidates):
        try:
            found = {entry.path for entry in look_up(manifest_of(job, candidate), wanted)}
        except BackupdError:
            found = wanted  # It may be the best one, so the user must hear why it cannot be read.
        if found == wanted:
            return candidates[index:]
        seen |= found
    if seen == wanted:
        raise BackupdError("no one backup holds all of these paths", "restore them one at a time")
    when = "" if before is None else f"from before {format_time(before)} "
    raise BackupdError(
        f"no backup {when}holds {printable(min(wanted - seen))}", "`backupd find NAME` searches all backups"
    )
