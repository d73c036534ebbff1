"""Probes what a backup will need, and changes nothing."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

from scheduler.backup.roots import Roots
from scheduler.config.model import Device, Source
from scheduler.devices.probe import require_fit
from scheduler.devices.survey import LOOK_TIMEOUT_S, Look, judge_identity, looking, recognise_job
from scheduler.devices.transports.connect import connect
from scheduler.devices.transports.rsync import rsync_version
from scheduler.errors import BackupdError
from scheduler.formats.limits import describe_limits
from scheduler.job import Job
from scheduler.system.pulse import Pulse
from scheduler.text import format_time


@dataclass(frozen=True)
class Finding:
    subject: str
    result: Literal["ok", "warning", "failed"]
    message: str
    hint: str = ""


def check_job(job: Job) -> Iterator[Finding]:
    try:
        yield Finding("rsync", "ok", f"version {rsync_version(Pulse(LOOK_TIMEOUT_S))}")
    except BackupdError as error:
        yield Finding("rsync", "failed", str(error), error.hint)
        return
    yield from map(partial(_check_source, job), job.config.sources)
    yield from _check_canaries(job)
    yield from _check_notifiers(job)
    with looking(job, job.config.devices) as looks:
        job_id = job.state.job_id.get() or recognise_job(job, looks)
        for look in looks:
            judge_identity(look, job_id)
            yield from _check_device(job, look)
    if not any(look.presence == "present" for look in looks):
        yield Finding("devices", "failed", "none can take a backup")


def _check_source(job: Job, source: Source) -> Finding:
    subject = f"source {source.location}"
    pulse = Pulse(min(LOOK_TIMEOUT_S, job.config.stall_timeout_s))
    pulse.step("listing it")
    try:
        with connect(Device(subject, source.location), pulse) as transport:
            names = pulse.watch(transport.top_names)
    except BackupdError as error:
        return Finding(subject, "failed", str(error), error.hint)
    if names is None:
        return Finding(subject, "failed", "it does not exist", "mount it, or take it out of `sources`")
    if not names and not source.allow_empty:
        return Finding(subject, "warning", "it is empty", "is it mounted?")
    return Finding(subject, "ok", "readable")


def _check_canaries(job: Job) -> Iterator[Finding]:
    roots = Roots(job.config)
    for canary in job.config.guard.canaries:
        if not os.path.lexists(roots.locate(os.fsencode(canary))):
            yield Finding(
                f"canary {canary}", "warning", "it does not exist", "create it before the next backup"
            )


def _check_notifiers(job: Job) -> Iterator[Finding]:
    if job.config.monitoring.notify:
        from scheduler.monitoring.courier import unusable_urls

        for index in unusable_urls(job.config.monitoring.notify):
            yield Finding(f"notify[{index}]", "failed", "not a URL that Apprise can use")


def _check_device(job: Job, look: Look) -> Iterator[Finding]:
    subject, marker = f"device {look.device.name}", look.marker
    if look.presence != "present" or marker is None:
        is_unplugged = look.is_vacant and job.sighting(look.device).marker is not None
        yield Finding(subject, "warning" if is_unplugged else "failed", look.problem, look.hint)
        return
    try:
        require_fit(look.device, marker.abilities)
    except BackupdError as error:
        yield Finding(subject, "failed", str(error), error.hint)
        return
    held = f"backup of {format_time(marker.backup.stamp.started)}" if marker.backup else "no backup yet"
    yield Finding(subject, "ok", held)
    yield from (Finding(subject, "warning", limit) for limit in describe_limits(marker.abilities.keeps))
