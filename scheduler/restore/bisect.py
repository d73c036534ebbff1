"""Finds the newest clean backup by running the user's own test on as few backups as possible."""

import os
import stat
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Literal

from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.restore.catalog import Candidate, find_candidates, manifest_of, no_backup_error
from scheduler.restore.dating import Dating
from scheduler.restore.restore import Order, Restored, restore
from scheduler.restore.selection import look_up, stored_paths
from scheduler.system.files import remove_entry
from scheduler.system.process import Child
from scheduler.system.watchdog import Report
from scheduler.text import iso_time, printable

Verdict = Literal["clean", "infected", "skipped"]
Progress = Callable[[], AbstractContextManager[Report | None]]  # Ends before a test starts to print.

_STDERR = 2  # Our own output may be JSON.
_SKIP_CODE = 125
_CANNOT_RUN_CODES = (126, 127)
# Arguments: the devices' directories, then "--" and the command.
_READ_ONLY_DEVICES = """
while [ "$1" != -- ]; do mount --bind "$1" "$1" && mount -o remount,bind,ro "$1" || exit 126; shift; done
shift; exec setpriv --inh-caps=-all --ambient-caps=-all --bounding-set=-sys_admin "$@"
"""


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    verdict: Verdict
    cause: str = ""


@dataclass
class Bisection:
    trials: list[Trial] = field(default_factory=list)
    clean: Candidate | None = None  # The newest that passed.
    infected: Candidate | None = None  # The oldest that failed.
    condemned: list[Candidate] = field(default_factory=list)  # That one and all later ones.
    untested: list[Candidate] = field(default_factory=list)  # Between those two, but unreadable.
    infected_after: float | None = None
    infected_before: float | None = None
    misdated: list[Candidate] = field(default_factory=list)  # Those of the two whose dates are not believed.
    # No backup failed the test, and neither did an empty directory, so it may be looking at nothing.
    is_inconclusive: bool = False


@dataclass(frozen=True)
class Test:
    command: str
    paths: Sequence[str] = ()
    scratch: str | None = None
    timeout_s: float | None = None


def bisect(
    job: Job, test: Test, on_trial: Callable[[Trial], None], progress: Progress = nullcontext
) -> Bisection:
    """Assumes that an infection, once there, is in every later backup."""
    candidates, unknown = find_candidates(job, job.config.devices)
    if not candidates:
        raise no_backup_error(job, unknown)
    _require_in_some_backup(job, candidates, stored_paths(test.paths))
    result, open_question = Bisection(), candidates[::-1]
    local = {candidate.device.location for candidate in candidates if not candidate.problem}
    shield = _shield([place.path for place in local if place.is_local])
    while open_question:
        middle = len(open_question) // 2
        trial = _try(job, open_question[middle], test, shield, progress)
        result.trials.append(trial)
        on_trial(trial)
        if trial.verdict == "clean":
            result.clean, open_question = trial.candidate, open_question[middle + 1 :]
        elif trial.verdict == "infected":
            result.infected, open_question = trial.candidate, open_question[:middle]
        else:
            del open_question[middle]
    if result.clean and not result.infected:
        with _empty_directory(test) as tree:
            result.is_inconclusive = _run_test(result.clean, test, tree, shield) == 0
    _find_window(result, candidates, job.clock())
    return result


def _require_in_some_backup(job: Job, candidates: Sequence[Candidate], paths: Sequence[bytes]) -> None:
    """A mistyped path would give the test an empty directory, in which it finds no trace of anything."""
    unseen, failures = {path for path in paths if path}, []
    for candidate in candidates:
        if not unseen:
            return
        try:
            unseen -= {entry.path for entry in look_up(manifest_of(job, candidate), unseen)}
        except BackupdError as error:
            failures.append(error)
    if len(failures) == len(candidates):
        raise failures[0]
    if unseen:
        raise BackupdError(
            f"no backup {'that can be read ' if failures else ''}holds {printable(min(unseen))}",
            hint="give the absolute path as it was on the source; `backupd ls` shows what a backup holds",
        )


def _find_window(result: Bisection, candidates: Sequence[Candidate], now: float) -> None:
    clean, infected = result.clean, result.infected
    low = clean.backup.stamp.serial if clean else -1
    high = infected.backup.stamp.serial if infected else float("inf")
    result.untested = [candidate for candidate in candidates if low < candidate.backup.stamp.serial < high]
    result.condemned = [candidate for candidate in candidates if candidate.backup.stamp.serial >= high]
    dating = Dating((candidate.backup for candidate in candidates), now)
    result.infected_after = dating.started_after(clean.backup) if clean else None
    result.infected_before = dating.ended_by(infected.backup) if infected else None
    result.misdated = [edge for edge in (clean, infected) if edge and edge.backup.id in dating.misdated]


@contextmanager
def _empty_directory(test: Test) -> Iterator[str]:
    scratch = os.path.abspath(test.scratch or os.environ.get("TMPDIR") or "/var/tmp")
    private = tempfile.mkdtemp(prefix="backupd-bisect-", dir=scratch)
    try:
        os.mkdir(tree := os.path.join(private, "tree"))
        yield tree
    finally:
        remove_entry(os.fsencode(private))


def _gap_in(copy: Restored) -> str | None:
    """What the copy lacks, which could be the very trace that the test looks for."""
    if copy.damage.count:
        return copy.damage.summary()
    for refused in copy.refused:
        # Only root can make device nodes, and others must be able to search too.
        if refused.kind not in (stat.S_IFBLK, stat.S_IFCHR):
            return f"the scratch directory did not take {printable(refused.path)}: {refused.cause}"
    return None


def _try(job: Job, candidate: Candidate, test: Test, shield: list[str], progress: Progress) -> Trial:
    """The test gets a throwaway copy, never the device."""
    if candidate.problem:
        return Trial(candidate, "skipped", candidate.problem)
    with _empty_directory(test) as tree:
        order = Order(tree, test.paths, missing_is_fine=True, backup_id=candidate.backup.id)
        with progress() as report:
            copy = restore(job, candidate.device, order, report)
        if gap := _gap_in(copy):
            return Trial(candidate, "skipped", gap)
        code = _run_test(candidate, test, tree, shield)
    if code in _CANNOT_RUN_CODES or code < 0:
        raise BackupdError(
            f"the test could not be run, or was killed (exit code {code})",
            hint="it runs in the restored copy: give a script's absolute path",
        )
    if code == _SKIP_CODE:
        return Trial(candidate, "skipped", "the test could not tell")
    return Trial(candidate, "clean" if code == 0 else "infected")


def _run_test(candidate: Candidate, test: Test, tree: str, shield: list[str]) -> int:
    facts = {
        "BACKUPD_TREE": tree,
        "BACKUPD_DEVICE": candidate.device.name,
        "BACKUPD_BACKUP": candidate.backup.id,
        "BACKUPD_BACKUP_TIME": iso_time(candidate.backup.stamp.started) or "",
    }
    argv = [*shield, "/bin/sh", "-c", test.command, "backupd-test", tree]
    with Child(argv, stdout=_STDERR, stderr=_STDERR, env={**os.environ, **facts}, cwd=tree) as child:
        try:
            return child.process.wait(test.timeout_s)
        except subprocess.TimeoutExpired:
            return _SKIP_CODE


def _shield(device_paths: list[str]) -> list[str]:
    """A command prefix under which local devices are read-only, where the kernel lets us."""
    unshare = ["unshare", "--mount", *([] if os.geteuid() == 0 else ["--map-current-user", "--keep-caps"])]
    prefix = [*unshare, "/bin/sh", "-c", _READ_ONLY_DEVICES, "sh", *device_paths, "--"]
    with suppress(OSError):
        if subprocess.run([*prefix, "true"], capture_output=True, check=False).returncode == 0:
            return prefix
    return []
