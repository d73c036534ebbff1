"""Probes what a backup will need. Nothing is written, except to try out a far end that has changed."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Literal

from scheduler.config.model import Source
from scheduler.config.patterns import read_pattern_file
from scheduler.devices.bookkeeping import change_device
from scheduler.devices.mounting import may_be_wiped
from scheduler.devices.reading import (
    READING_TIMEOUT_S,
    judge_identity,
    note_vanished_backups,
    open_devices,
    recognise_job,
    share_reading,
)
from scheduler.errors import BackupdError, Busy
from scheduler.formats.limits import describe_limits, require_fit
from scheduler.job import Job
from scheduler.journal import standing_fault
from scheduler.rsync.runner import rsync_version
from scheduler.sources.expansion import count_matches, is_glob
from scheduler.sources.pull import count_source_entries, try_pull_options
from scheduler.sources.roots import Roots
from scheduler.state import locks
from scheduler.stores.interface import DeviceReading
from scheduler.stores.opening import own_places
from scheduler.system.laptop import is_metered
from scheduler.system.watchdog import StallWatchdog
from scheduler.text import count_of, format_time


@dataclass(frozen=True)
class Finding:
    subject: str
    result: Literal["ok", "warning", "failed"]
    message: str
    hint: str = ""


def check_job(job: Job) -> Iterator[Finding]:
    try:
        yield Finding("rsync", "ok", f"version {rsync_version(StallWatchdog(READING_TIMEOUT_S))}")
    except BackupdError as error:
        yield Finding("rsync", "failed", str(error), error.hint)
        return
    yield from map(partial(_check_source, job), job.config.sources)
    yield from _check_waiting(job)
    yield from _check_canaries(job)
    yield from _check_notifiers(job)
    with ExitStack() as stack:
        is_writer = _become_writer_for_far_ends(job, stack)
        found = stack.enter_context(open_devices(job, job.config.devices))
        job_id = job.state.job_id.get() or recognise_job(job, found)
        readings = [judge_identity(job, reading, job_id) for reading in found]
        for reading in readings:
            share_reading(job, reading)
            yield from _check_device(job, reading, readings, is_writer)
            reading.store.close()  # A far end may serve only one client at a time.
    if not any(reading.presence == "present" for reading in readings):
        yield Finding("devices", "failed", "none can take a backup")


def _become_writer_for_far_ends(job: Job, stack: ExitStack) -> bool:
    """This never waits for a backup, and neither makes a state nor upgrades one."""
    if job.state.job_id.get() and any(not device.location.is_local for device in job.config.devices):
        with suppress(Busy, OSError):
            stack.enter_context(locks.exclusive(job.config.state_dir, locks.WRITER))
            return True
    return False


def _check_source(job: Job, source: Source) -> Finding:
    subject = f"source {source.location}"
    watchdog = StallWatchdog(min(READING_TIMEOUT_S, job.config.stall_timeout_s))
    watchdog.step("listing it")
    try:
        return watchdog.watch(partial(_look_at_source, job, source, subject, watchdog))
    except BackupdError as error:
        return Finding(subject, "failed", str(error), error.hint)


def _look_at_source(job: Job, source: Source, subject: str, watchdog: StallWatchdog) -> Finding:
    path = source.location.path
    if is_glob(source):
        places = own_places(job.config, job.state.job_id.get() or "")
        matches = count_matches(job.config, source, places, watchdog.beat)
        return Finding(subject, "ok", count_of(matches, "match", "matches"))
    if source.location.is_local and os.path.exists(path) and not os.path.isdir(path):
        if not os.path.isfile(path):
            return Finding(subject, "failed", "it is neither a directory nor a regular file")
        if not os.access(path, os.R_OK):
            return Finding(subject, "failed", "it cannot be read", "mend its permissions")
        return Finding(subject, "ok", "a readable file")
    count = count_source_entries(source, watchdog)
    if count is None and job.config.hooks.before:
        return Finding(subject, "warning", "it does not exist", "unless a `before` hook makes it, mount it")
    if count is None:
        return Finding(subject, "failed", "it does not exist", "mount it, or take it out of `sources`")
    if not source.location.is_local:
        try_pull_options(source, watchdog)
    if not count and not source.allow_empty:
        return Finding(subject, "warning", "it is empty", "is it mounted?")
    return Finding(subject, "ok", "readable")


def check_pattern_files(job: Job) -> Iterator[Finding]:
    for path in job.config.exclude_from:
        try:
            yield Finding(
                "exclude_from", "ok", f"{count_of(len(read_pattern_file(path)), 'pattern')} in {path}"
            )
        except BackupdError as error:
            yield Finding("exclude_from", "failed", str(error), error.hint)


def _check_waiting(job: Job) -> Iterator[Finding]:
    if job.config.waiting and "unmetered" in job.config.waiting.conditions and is_metered() is None:
        yield Finding(
            "wait_for", "warning", "NetworkManager does not answer, so no network counts as metered"
        )


def _check_canaries(job: Job) -> Iterator[Finding]:
    roots = Roots(job.config)
    for canary in job.config.guard.canaries:
        if not os.path.lexists(roots.locate(os.fsencode(canary))):
            yield Finding(
                f"canary {canary}", "warning", "it does not exist", "create it before the next backup"
            )


def _check_notifiers(job: Job) -> Iterator[Finding]:
    if job.config.monitoring.notify:
        from scheduler.monitoring.notify_process import unusable_urls

        for index in unusable_urls(job.config.monitoring.notify):
            yield Finding(f"notify[{index}]", "failed", "not a URL that Apprise can use")


def _check_device(
    job: Job, reading: DeviceReading, readings: list[DeviceReading], is_writer: bool
) -> Iterator[Finding]:
    device, marker = reading.device, reading.marker
    subject, bound = f"device {device.name}", device.max_backups or 1
    if reading.presence != "present" or marker is None:
        has_stand_in = any(
            other.presence == "present" and other.device.location == device.location for other in readings
        )
        is_unplugged = (
            reading.presence == "absent"
            and (reading.is_vacant or has_stand_in)
            and job.last_seen(device).marker is not None
        )
        # Disks for several backups may take turns, and `status` tells of a long absence.
        if is_unplugged and bound > 1 and not may_be_wiped(job, reading):
            yield Finding(subject, "ok", "not attached")
        else:
            yield Finding(subject, "warning" if is_unplugged else "failed", reading.problem, reading.hint)
        return
    try:
        yield from _try_device(job, reading, subject, is_writer)
        marker = reading.store.marker
        require_fit(device, marker.abilities)
    except BackupdError as error:
        yield Finding(subject, "failed", str(error), error.hint)
        return
    if vanished := note_vanished_backups(job, reading):
        yield Finding(subject, "failed", f"the files of these backups are gone: {', '.join(vanished)}")
        return
    if fault := standing_fault(job, device.name):
        yield Finding(subject, "warning", f"the last backup onto it failed: {fault.error}", fault.hint)
    if not marker.abilities.probed_as and not marker.backups:
        yield Finding(subject, "warning", "it has passed no trial run", "run `backupd init` to learn why")
    held = f"backup of {format_time(marker.backup.stamp.started)}" if marker.backup else "no backup yet"
    yield Finding(
        subject,
        "ok",
        held + (f", and {count_of(len(marker.earlier), 'earlier one')}" if marker.earlier else ""),
    )
    yield from (Finding(subject, "warning", limit) for limit in describe_limits(marker.abilities.keeps))
    yield from (Finding(subject, "ok", f"it {caveat}") for caveat in reading.store.caveats())
    if bound > 1 and not marker.abilities.shares_files:
        yield Finding(
            subject, "warning", f"it cannot make hard links, so it holds one backup and not {bound}"
        )
    elif bound > 1 and device.max_size is None and not reading.store.tells_free_space:
        hint = "set max_size for it, so that old backups are dropped before it is full"
        yield Finding(subject, "warning", "it cannot tell its free space", hint)


def _try_device(job: Job, reading: DeviceReading, subject: str, is_writer: bool) -> Iterator[Finding]:
    """Raise if it cannot take a backup now, whatever its last trial run found."""
    store, place = reading.store, reading.device.location
    if place.is_local:
        if not store.watchdog.watch(partial(os.access, place.path, os.W_OK)):
            problem, hint = (
                f"{place} cannot be written to",
                "check its permissions, and that its disk is sound",
            )
            if not job.config.hooks.before:
                raise BackupdError(problem, hint)
            yield Finding(subject, "warning", problem, f"unless a `before` hook sees to that, {hint}")
    elif store.trial_would_upgrade:
        yield Finding(
            subject, "warning", "its far end was not tried", "`backupd init` or its next backup does so"
        )
    elif not is_writer:
        yield Finding(subject, "warning", "its far end was not tried, as the job is busy or lacks its state")
    else:
        try:
            change_device(store, store.try_out)
        except Busy as error:
            yield Finding(subject, "warning", f"its far end was not tried, as {error}")
