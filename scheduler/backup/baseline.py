"""What the guard compares with after `resume`: the sources as the user accepted them."""

from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from scheduler.backup.guard_input import collect_changes
from scheduler.errors import BackupdError
from scheduler.findings import Findings
from scheduler.formats.manifest import Manifest
from scheduler.guard.inspect import remember
from scheduler.job import Job
from scheduler.sources.roots import Roots
from scheduler.sources.scan import Scan, scan_sources
from scheduler.state.records import GuardBaseline
from scheduler.stores.manifests import ManifestCache
from scheduler.stores.opening import own_places
from scheduler.system.watchdog import Report, StallWatchdog


def guard_baseline(job: Job) -> tuple[Manifest, bytes] | None:
    """The accepted listing and the guard's memory of it, until a backup has taken their place."""
    baseline = job.state.guard_baseline.get()
    if baseline and (manifest := ManifestCache(job.config.state_dir).find(baseline.manifest_sha256)):
        return manifest, baseline.memory
    return None


def record_baseline(job: Job, scan: Scan, before: Manifest, memory: bytes | None) -> None:
    """`memory` is the guard's memory of `before`."""
    memory = remember(job.config.guard, collect_changes(scan, before), scan.roots.locate, memory)
    files, size = scan.listing.file_totals()
    header = replace(before.header, entries=len(scan.listing), files=files, size=size)
    digest, _ = ManifestCache(job.config.state_dir).add(header, scan.listing)
    job.state.guard_baseline.put(GuardBaseline(digest, memory))


def resume(job: Job, report: Report | None = None) -> bool:
    """Lift the guard's stop, and return whether there was one. What changes from now on is judged again."""
    if job.state.suspicion.get() is None:
        return False
    if (stopped_at := guard_baseline(job)) is None:
        job.state.guard_waived.put(True)  # Nothing tells how the sources were, so they go unjudged once.
    elif not job.config.hooks.before:  # Sources that a hook prepares are accepted as the guard saw them.
        watchdog = StallWatchdog(job.config.stall_timeout_s, report)
        with suppress(BackupdError):
            watchdog.watch(partial(_accept_the_present, job, *stopped_at, watchdog))
    job.state.suspicion.delete()
    return True


def _accept_the_present(job: Job, before: Manifest, memory: bytes, watchdog: StallWatchdog) -> None:
    roots, places = Roots(job.config), own_places(job.config, before.header.identity.job)
    scan = scan_sources(job.config, roots, places, watchdog, Findings())
    # An empty one may just not be mounted.
    if not any(scan.is_empty(root) for root in scan.roots.all if not root.glob):
        record_baseline(job, scan, before, memory)
