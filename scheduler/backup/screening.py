"""Looks the sources over, before and after they are stored: is one gone, or has something attacked it?"""

from collections.abc import Collection

from scheduler.backup.baseline import guard_baseline, record_baseline
from scheduler.backup.guard_input import collect_changes
from scheduler.backup.missing import note_new_omissions, refuse_emptied_sources, refuse_lost_directories
from scheduler.backup.missing_mounts import note_missing_mounts
from scheduler.errors import BackupdError, Suspicious
from scheduler.findings import Findings
from scheduler.formats.manifest import Manifest
from scheduler.guard.inspect import inspect, remember
from scheduler.job import Job
from scheduler.sources.scan import Scan
from scheduler.state.records import Suspicion
from scheduler.text import printable


class Screening:
    def __init__(self, job: Job, findings: Findings, allow_empty: bool, is_dry_run: bool = False) -> None:
        self._job = job
        self._findings = findings
        self._allow_empty = allow_empty
        self._is_dry_run = is_dry_run
        self._guard_memory: bytes | None = None

    def check(self, scan: Scan, last: Manifest | None) -> None:
        """Raise if the scan must not become a backup. `last` is the manifest of the job's newest."""
        has_backups = last is not None or bool(self._job.backups())
        if not self._allow_empty:
            refuse_emptied_sources(scan, last, has_backups, self._findings)
            if last:
                refuse_lost_directories(scan, last, self._findings)
        if last:
            note_missing_mounts(scan, last, self._findings, gives_up=self._allow_empty)
            note_new_omissions(scan, last, self._findings)
        lacks_content = self._is_dry_run and any(root.prefix for root in scan.roots.all)
        if self._job.config.guard.enabled and not lacks_content:
            if last is None and has_backups:
                self._findings.remark("the guard had no earlier manifest to compare with", degraded=True)
            self._ask_the_guard(scan, last)

    def refuse_vanished(self, directories: Collection[bytes], last: Manifest | None) -> None:
        """Scratch directories may come and go all day, but one that the last backup has is no such thing."""
        for directory in last.directories() if last and directories else ():
            if directory.path in directories:
                raise BackupdError(
                    f"directories keep vanishing during the backup, such as {printable(directory.path)}",
                    hint="run it again when the sources are quieter, or exclude what comes and goes",
                )

    def record_success(self) -> None:
        state = self._job.state
        state.guard_waived.delete()
        state.guard_baseline.delete()
        if self._guard_memory is None:
            state.guard_memory.delete()  # It would be out of date when the guard is next turned on.
        else:
            state.guard_memory.put(self._guard_memory)

    def _ask_the_guard(self, scan: Scan, last: Manifest | None) -> None:
        job, guard = self._job, self._job.config.guard
        before, memory = guard_baseline(job) or (last, job.state.guard_memory.get())
        changes = collect_changes(scan, before)
        if (
            before
            and not job.state.guard_waived.get()
            and (evidence := inspect(guard, changes, scan.roots.locate, memory))
        ):
            if self._is_dry_run:
                hint = "look into it with `backupd diff`"
                raise BackupdError(f"the guard would stop all backups: {'; '.join(evidence)}", hint)
            job.state.suspicion.put(Suspicion(job.clock(), tuple(evidence)))
            record_baseline(job, scan, before, memory)
            raise Suspicious(evidence)
        self._guard_memory = remember(guard, changes, scan.roots.locate, memory)
