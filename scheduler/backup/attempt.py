"""The work of one backup, from the sources to the chosen device."""

from collections.abc import Mapping

from policies.model import Decision
from scheduler.backup.findings import Findings
from scheduler.backup.protocol import Overwrite
from scheduler.backup.pull import pull_sources
from scheduler.backup.roots import Roots
from scheduler.backup.scan import Scan, scan_sources
from scheduler.backup.screening import (
    collect_changes,
    note_missing_mounts,
    refuse_emptied_sources,
)
from scheduler.devices.claim import ensure_probed
from scheduler.devices.manifests import ManifestCache
from scheduler.devices.survey import Look
from scheduler.errors import Suspicious
from scheduler.formats.limits import describe_limits, keeps_that_matter
from scheduler.formats.manifest import Manifest
from scheduler.formats.marker import Backup, Stamp
from scheduler.guard.inspect import inspect, remember
from scheduler.job import Job
from scheduler.state.records import Run, Suspicion
from scheduler.system.pulse import Pulse


class Attempt:
    def __init__(self, job: Job, looks: Mapping[str, Look], decision: Decision, allow_empty: bool) -> None:
        assert decision.device is not None
        self.findings = Findings()
        self.device_was_touched = False
        self._job, self._looks, self._advances, self._allow_empty = job, looks, decision.advances, allow_empty
        self._device = job.config.devices[decision.device]
        self._overwrite: Overwrite | None = None
        self._guard_memory: bytes | None = None

    @property
    def committed(self) -> Backup | None:
        return self._overwrite.committed if self._overwrite else None

    def run(self, pulse: Pulse) -> None:
        job, look = self._job, self._looks[self._device.name]
        assert look.marker is not None
        for other in self._looks.values():
            other.transport.rsync.pulse = pulse
        started, roots = job.clock(), Roots(job.config)
        pull_sources(job.config, roots, pulse, self.findings)
        scan = scan_sources(job.config, roots, look.marker.identity.job, pulse, self.findings)
        self._screen(scan, pulse)
        for other in self._looks.values():
            if other is not look:
                other.transport.close()  # Lets its disk be unmounted.
        self.device_was_touched = True
        marker = ensure_probed(job, look.transport, look.marker)
        for limit in describe_limits(keeps_that_matter(marker.abilities.keeps, scan.listing)):
            self.findings.remark(f"{self._device.name} {limit}")
        self._overwrite = Overwrite(job, look.transport, marker, scan, self.findings)
        self._overwrite.run(lambda: self._stamp(started))
        if (free := look.transport.free_bytes()) is not None:
            job.state.free_bytes.put(free, self._device.name)

    def record_success(self, run: Run) -> None:
        assert self._overwrite is not None
        assert self.committed is not None
        state = self._job.state
        run.entries = self.committed.entries
        run.copied_files, run.copied_bytes = self._overwrite.fresh_totals()
        state.guard_waived.delete()
        if self._guard_memory is None:
            state.guard_memory.delete()  # It would be out of date when the guard is next turned on.
        else:
            state.guard_memory.put(self._guard_memory)
        wanted = {backup.manifest_sha256 for _, backup in self._job.backups()}
        ManifestCache(state.directory).prune(wanted)

    def _screen(self, scan: Scan, pulse: Pulse) -> None:
        pulse.step("looking the changes over")
        job, guard, last = self._job, self._job.config.guard, self._last_manifest()
        if not self._allow_empty:
            refuse_emptied_sources(scan, last, bool(job.backups()), self.findings)
        if last:
            note_missing_mounts(scan, last, self.findings)
        if not guard.enabled:
            return
        if last is None and job.backups():
            self.findings.remark("the guard had no earlier manifest to compare with", degraded=True)
        changes, memory = collect_changes(scan, last), job.state.guard_memory.get()
        if (
            last
            and not job.state.guard_waived.get()
            and (evidence := inspect(guard, changes, scan.roots.locate, memory))
        ):
            job.state.suspicion.put(Suspicion(job.clock(), tuple(evidence)))
            raise Suspicious(evidence)
        self._guard_memory = remember(guard, changes, scan.roots.locate, memory)

    def _last_manifest(self) -> Manifest | None:
        manifests = ManifestCache(self._job.config.state_dir)
        for device, backup in self._job.backups():
            look = self._looks[device.name]
            if manifest := manifests.find(backup, look.transport if look.presence == "present" else None):
                return manifest
        return None

    def _stamp(self, started: float) -> Stamp:
        last, ended = self._job.last_stamp(), max(started, self._job.clock())
        # From the clock where it can be, so that the order also holds with a device we have forgotten.
        serial = max(round(started * 1000), last.serial + 1 if last else 0)
        if last is None:
            return Stamp(started, ended, serial, policy_count=1, first_backup_time=started)
        first = min(last.first_backup_time, started)
        return Stamp(started, ended, serial, last.policy_count + self._advances, first)
