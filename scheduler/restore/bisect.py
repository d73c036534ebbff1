"""Finds the newest clean backup by running the user's own test on as few backups as possible."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Literal

from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.restore.catalog import Candidate, find_candidates, no_backup_error
from scheduler.restore.restore import Order, restore
from scheduler.system.files import remove_entry
from scheduler.system.process import Child
from scheduler.system.pulse import Report
from scheduler.text import iso_time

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
    untested: list[Candidate] = field(default_factory=list)  # Between those two, but unreadable.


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
    result, open_question = Bisection(), candidates[::-1]
    local = [it.device.location for it in candidates if not it.problem]
    shield = _shield([place.path for place in local if place.transport == "local"])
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
    low = result.clean.backup.stamp.serial if result.clean else -1
    high = result.infected.backup.stamp.serial if result.infected else float("inf")
    result.untested = [it for it in candidates if low < it.backup.stamp.serial < high]
    return result


def _try(job: Job, candidate: Candidate, test: Test, shield: list[str], progress: Progress) -> Trial:
    """The test gets a throwaway copy, never the device."""
    if candidate.problem:
        return Trial(candidate, "skipped", candidate.problem)
    scratch = os.path.abspath(test.scratch or os.environ.get("TMPDIR") or "/var/tmp")
    private = tempfile.mkdtemp(prefix="backupd-bisect-", dir=scratch)
    try:
        os.mkdir(tree := os.path.join(private, "tree"))
        order = Order(tree, test.paths, missing_is_fine=True)
        with progress() as report:
            damage = restore(job, candidate.device, order, report).damage
        if damage.count:
            return Trial(candidate, "skipped", damage.summary())
        code = _run_test(candidate, test, tree, shield)
    finally:
        remove_entry(os.fsencode(private))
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
