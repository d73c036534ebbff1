"""What a backup would do now. It writes to no device, records nothing and runs no hook."""

import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

from scheduler.backup.attempt import newest_manifest
from scheduler.backup.run import Readings, Request, decide, refuse_if_too_soon, require_allowed
from scheduler.backup.screening import Screening
from scheduler.config.model import Config
from scheduler.devices.reading import read_devices, require_initialised
from scheduler.errors import BackupdError
from scheduler.findings import Findings
from scheduler.formats.difference import differences
from scheduler.formats.limits import require_fit
from scheduler.formats.listing import Entry, parents_of
from scheduler.formats.manifest import Manifest
from scheduler.job import Job
from scheduler.retention.history import displaced_by
from scheduler.retention.inventory import KnownDevice
from scheduler.sources.ctimes import SECOND_NS
from scheduler.sources.exclude import compile_excludes
from scheduler.sources.expansion import is_glob
from scheduler.sources.outline import outline_source
from scheduler.sources.roots import Roots
from scheduler.sources.scan import Scan, scan_sources
from scheduler.state.scratch import scratch_copy
from scheduler.stores.opening import own_places
from scheduler.system.watchdog import Report, StallWatchdog
from scheduler.text import format_size


@dataclass(frozen=True)
class SourceTotal:
    path: str
    files: int
    size: int


@dataclass(frozen=True)
class File:
    path: str
    size: int


@dataclass(frozen=True)
class LeftOut:
    path: str
    key: Literal["exclude", "exclude_caches", "exclude_if_present", "exclude_larger_than", "own"]
    rule: str  # The pattern, the marker's name or the limit.
    size: int | None = None  # Only that of a file which is too large is known.


@dataclass
class Preview:
    device: str | None = None
    reason: str = ""
    drops: list[str] = field(default_factory=list)
    sources: list[SourceTotal] = field(default_factory=list)
    to_copy: list[File] = field(default_factory=list)  # New or changed since the device's newest backup.
    left_out: list[LeftOut] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str = ""  # Why the backup would be refused.
    hint: str = ""

    def note_refusal(self, error: BackupdError) -> None:
        if not self.error:
            self.error = str(error)
            self.hint = error.hint


def preview_backup(real_job: Job, request: Request, report: Report | None = None) -> Preview:
    """Raises only if the sources cannot be scanned. Any other refusal is part of the preview."""
    real_job.ignore_damaged_state()
    job, preview, findings = Job(real_job.config, real_job.clock), Preview(), Findings()
    job.state = scratch_copy(real_job.state)
    if request.device is not None:
        job.device(request.device)
    with read_devices(job, report=report) as readings:
        device = _choose_device(job, request, readings, preview)
        last = newest_manifest(job, job.inventory().backups(), readings)
        basis = newest_manifest(job, device.backups[-1:], readings) if device else last
    watchdog = StallWatchdog(job.config.stall_timeout_s, report)

    def look(scratch: str) -> None:
        scan = _scan(job, scratch, watchdog, findings)
        try:
            Screening(job, findings, request.allow_empty, is_dry_run=True).check(scan, last)
        except BackupdError as error:
            preview.note_refusal(error)
        preview.sources = _totals(scan)
        preview.to_copy = sorted(_to_copy(scan, basis), key=lambda file: -file.size)
        preview.left_out = sorted(_left_out(scan), key=lambda omission: omission.path)
        if device:
            _note_lack_of_room(job, device, sum(file.size for file in preview.to_copy), findings)

    with tempfile.TemporaryDirectory(prefix="backupd-dry-run-") as scratch:
        watchdog.watch(partial(look, scratch))
    if job.config.hooks.before:
        findings.remark("the `before` hooks were not run, so what they prepare is seen as it is now")
    preview.warnings = list(findings.warnings())
    return preview


def _choose_device(job: Job, request: Request, readings: Readings, preview: Preview) -> KnownDevice | None:
    inventory, device = job.inventory(), None
    try:
        require_initialised(job, readings.values())
        decision = decide(job, inventory, request)
        preview.reason = decision.reason
        if decision.device is not None:
            device = inventory.devices[decision.device]
            preview.device = device.name
            preview.drops = [backup.id for backup in displaced_by(inventory, decision)]
        refuse_if_too_soon(job, inventory, decision)
        require_allowed(job, inventory, readings, decision)
        if device and device.last_seen.marker:
            require_fit(device.device, device.last_seen.marker.abilities)
    except BackupdError as error:
        preview.note_refusal(error)
    return device


def _scan(job: Job, scratch: str, watchdog: StallWatchdog, findings: Findings) -> Scan:
    """The real mirrors of remote sources stay as they are."""
    config = _without_unmade_sources(job.config, findings)
    roots = Roots(replace(config, state_dir=scratch))
    for root in roots.all:
        if root.prefix:
            outline_source(config, root, watchdog, findings)
            findings.remark(
                f"{root.source.location} was only listed: the guard has not looked, "
                "and what patterns leave out there may not be named"
            )
    places = own_places(config, job.state.job_id.get() or "")
    return scan_sources(config, roots, places, watchdog, findings, lists_patterns=True)


def _without_unmade_sources(config: Config, findings: Findings) -> Config:
    """A source may be there only once a `before` hook has made it."""
    unmade = [
        source
        for source in (config.sources if config.hooks.before else ())
        if source.location.is_local and not is_glob(source) and not os.path.lexists(source.location.path)
    ]
    if len(unmade) == len(config.sources):
        return config
    for source in unmade:
        findings.remark(f"{source.location} is not there, so a `before` hook must make it")
    return replace(config, sources=tuple(source for source in config.sources if source not in unmade))


def _totals(scan: Scan) -> list[SourceTotal]:
    """All matches of a glob count together."""
    names = {root.stored: str((root.glob or root.source).location) for root in scan.roots.all}
    files, sizes = Counter[str](), Counter[str]()
    for directory in scan.listing.directories.values():
        around = next(
            (names[top] for top in (directory.path, *parents_of(directory.path), b"") if top in names), ""
        )
        for entry in directory.entries():
            if (row := entry.stat).is_file:
                name = around or names[entry.path]
                files[name] += 1
                sizes[name] += row.size
    return [SourceTotal(name, files[name], sizes[name]) for name in dict.fromkeys(names.values())]


def _to_copy(scan: Scan, basis: Manifest | None) -> Iterator[File]:
    """It is an estimate: a file that was only moved will be shared, and is counted all the same."""
    seen = set()
    for old, new in differences(basis.directories() if basis else (), scan.listing):
        if new is None or not (row := new.stat).is_file or row in seen:
            continue
        is_outline = scan.roots.is_pulled(new.path)
        if row.links > 1:
            seen.add(row)
        if old is None or _signs_of_change(old, is_outline) != _signs_of_change(new, is_outline):
            yield File(os.fsdecode(new.path), row.size if is_outline else new.stored_bytes)


def _signs_of_change(entry: Entry, is_outline: bool) -> tuple[int, ...]:
    row = entry.stat
    if is_outline:
        return row.size, row.mtime_ns // SECOND_NS
    return row.mode, row.uid, row.gid, row.size, row.mtime_ns


def _left_out(scan: Scan) -> Iterator[LeftOut]:
    omissions, selection = scan.omissions, scan.selection
    tests = [(pattern, test) for pattern in selection.exclude if (test := compile_excludes([pattern]))]
    searched = dict.fromkeys(omissions.passed_through, True)
    for path, is_directory in (omissions.by_pattern | searched).items():
        pattern = next((pattern for pattern, test in tests if test(path, is_directory)), None)
        if pattern and path.rpartition(b"/")[0] not in searched:
            but = ", but for what `include` names" if path in scan.listing.directories else ""
            yield LeftOut(os.fsdecode(path) + "/" * is_directory, "exclude", pattern + but)
    for path, (marker, *_) in omissions.marked.items():
        key: Literal["exclude_if_present", "exclude_caches"] = "exclude_caches"
        if marker in selection.marker_names:
            key = "exclude_if_present"
        yield LeftOut(os.fsdecode(path) + "/", key, os.fsdecode(marker))
    for path, size in omissions.oversized.items():
        yield LeftOut(os.fsdecode(path), "exclude_larger_than", format_size(selection.size_limit or 0), size)
    for path in omissions.own_places:
        yield LeftOut(os.fsdecode(path) + "/", "own", "this job's device or state")


def _note_lack_of_room(job: Job, known: KnownDevice, needed: int, findings: Findings) -> None:
    device, use = known.device, job.state.device_use.get(known.name)
    free = job.state.free_bytes.get(known.name)
    if device.location.is_local:
        with suppress(OSError):
            free = shutil.disk_usage(device.location.path).free
    limits = [] if free is None else [free]
    if device.max_size:
        limits.append(max(0, device.max_size - (use.used_bytes if use else 0)))
    if limits and needed > min(limits):
        outcome = "older backups would have to go first, or the backup" if known.backups else "the backup"
        findings.remark(f"{known.name} has room for about {format_size(min(limits))}: {outcome} would fail")
