"""Removes the job's snapshots that the marker does not list, and prunes. A refusal here fails nothing."""

import os
from contextlib import suppress

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from scheduler.stores.backlog import STUCK
from scheduler.stores.restic.locks import forget_old_processes
from scheduler.stores.restic.repository import Repository
from scheduler.stores.restic.runner import Outcome
from scheduler.stores.restic.snapshots import Snapshot
from scheduler.system.files import OPEN_DIRECTORY, replace_file
from scheduler.text import count_of

_NOTES_NAME = "notes.json"
_IDS_AT_ONCE = 2000
_RUNS_UNTIL_STUCK = 2  # One run may just have met a restore.


class Notes(Struct, frozen=True):
    """What this machine remembers of a repository. Losing it costs no backup."""

    format: int = 1
    is_unpruned: bool = False  # Some snapshot has been removed since the last pruning.
    pruned_at: float | None = None  # Or else the time of the first backup.
    refusal: str = ""  # Why the last removal failed.
    prune_failure: str = ""
    is_forbidden: bool = False  # The last failure was a server's refusal, which its owner may well intend.
    failed_runs: int = 0  # How many backups in a row could not remove or prune, for any other cause.
    lacks_packs: bool = False  # The index names data that is gone, and restic would not store that again.
    doubted: tuple[bytes, ...] = ()  # The hashes of damaged files, until they are read back whole.


class Upkeep:
    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._restic = repository.restic

    @property
    def notes(self) -> Notes:
        with (
            suppress(OSError, msgspec.MsgspecError),
            open(f"{self._restic.home}/{_NOTES_NAME}", "rb") as file,
        ):
            return msgspec.json.decode(file.read(), type=Notes)
        return Notes()

    def note(self, **changes: object) -> None:
        if (notes := replace(self.notes, **changes)) != self.notes:
            fd = os.open(self._restic.home, OPEN_DIRECTORY)
            try:
                replace_file(fd, _NOTES_NAME.encode(), lambda file: file.write(msgspec.json.encode(notes)))
            finally:
                os.close(fd)

    def leftovers(self) -> list[Snapshot]:
        """Displaced backups, outdated records, and what failed runs have saved."""
        repository, marker = self._repository, self._repository.marker
        needed = {*marker.spared, *(backup.tree for backup in marker.backups)}
        return [
            snapshot
            for snapshot in repository.snapshots.all
            if snapshot.job == marker.identity.job
            and snapshot.name in repository.known_names - needed
            and (snapshot.number, snapshot.name) != repository.newest
        ]

    def sweep(self) -> None:
        """Call it only after saving a record, which makes any other writer give up."""
        forget_old_processes(self._restic)
        doomed = [snapshot.id for snapshot in self.leftovers()][:_IDS_AT_ONCE]
        if not doomed or not self._repository.snapshots.is_complete:
            self.note(refusal="restic cannot read some snapshot, which `restic check` names" * bool(doomed))
            if doomed:
                self.note(is_forbidden=False)
            return
        self._restic.watchdog.step("removing old snapshots")
        outcome = self._repository.run_alone(["forget", *doomed], is_patient=False)
        self._repository.look_again()  # restic may exit 0 without having removed them.
        left = {snapshot.id for snapshot in self._repository.snapshots.all}.intersection(doomed)
        self.note(refusal=self._explain(outcome) if left else "", is_forbidden=outcome.is_forbidden)
        if len(left) < len(doomed):
            self.note(is_unpruned=True)

    def prune_if_due(self, now: float) -> None:
        notes, interval_s = self.notes, self._restic.device.prune_interval_s
        if notes.pruned_at is None or notes.pruned_at > now:  # The clock may have been set back.
            self.note(pruned_at=now)
        elif notes.prune_failure or (notes.is_unpruned and now - notes.pruned_at >= interval_s):
            self.prune()
            if not self.notes.prune_failure:
                self.note(pruned_at=now)

    def prune(self, is_short_of_room: bool = False) -> None:
        self._restic.watchdog.step("pruning the repository")
        arguments = ["prune", f"--max-unused={'0' if is_short_of_room else '5%'}"]
        outcome = self._repository.run_alone(arguments)
        if outcome.exit_code:
            self.note(prune_failure=self._explain(outcome), is_forbidden=outcome.is_forbidden)
        else:
            self.note(is_unpruned=False, prune_failure="")

    def rebuild_index(self) -> Outcome:
        """Once its index has lost the missing data, restic stores that again."""
        self._restic.watchdog.step("rebuilding the repository's index")
        if not (outcome := self._repository.run_alone(["rebuild-index"])).exit_code:
            self.note(lacks_packs=False)
        return outcome

    def count_run(self) -> None:
        notes = self.notes
        has_failed = (notes.refusal or notes.prune_failure) and not notes.is_forbidden
        self.note(failed_runs=notes.failed_runs + 1 if has_failed else 0)

    def _explain(self, outcome: Outcome) -> str:
        hint = self._restic.failure("change", outcome).hint
        return self._restic.cause_of(outcome) + f" ({hint})" * bool(hint)

    def backlog(self) -> tuple[str, tuple[str, ...]]:
        """What is left to do in the repository, in words; and the ids of the snapshots to remove."""
        notes, ids = self.notes, tuple(snapshot.id for snapshot in self.leftovers())
        if notes.failed_runs >= _RUNS_UNTIL_STUCK and (cause := notes.refusal or notes.prune_failure):
            return f"{STUCK} by the last {notes.failed_runs} runs: {cause}", ids
        spared = filter(None, map(self._repository.snapshots.files_of, self._repository.marker.spared))
        if unlisted := " ".join(snapshot.id[:8] for snapshot in spared):
            return (
                f"has snapshots that may be backups, but whose records are lost: {unlisted}. "
                "`restic restore` reads them, and `restic forget` removes them"
            ), ids if notes.refusal else ()
        if notes.refusal and ids:
            return (
                f"has {count_of(len(ids), 'old snapshot')} to forget and prune at the far end, "
                f"which `backupd status --json` lists. Removing failed: {notes.refusal}"
            ), ids
        return f"could not be pruned: {notes.prune_failure}" if notes.prune_failure else "", ()
