"""Takes empty directories into use as devices."""

import os
import uuid
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from msgspec.structs import replace

from scheduler.devices.probe import probe, require_fit
from scheduler.devices.survey import Look, identity_for, survey
from scheduler.devices.transports.base import Transport
from scheduler.errors import BackupdError
from scheduler.formats.layout import NOTE, NOTE_NAME
from scheduler.formats.limits import describe_limits
from scheduler.formats.marker import Abilities, Marker
from scheduler.job import Job
from scheduler.system.pulse import Pulse, Report


@dataclass
class Claim:
    device: str
    result: Literal["claimed", "already claimed", "not attached", "refused"]
    problem: str = ""
    hint: str = ""
    warnings: list[str] = field(default_factory=list)


def claim_devices(job: Job, replacing: Collection[str] = (), report: Report | None = None) -> list[Claim]:
    """For the writer. `replacing` names devices whose disk is gone for good."""
    with survey(job) as looks:
        if job.state.job_id.get() is None:
            # A new identity would turn the devices of the job that lost its state into strangers.
            for look in looks.values():
                if look.presence in ("foreign", "damaged"):
                    hint = f"{look.hint}; to start afresh, empty that directory"
                    raise BackupdError(str(look.refusal()), hint)
        return [_claim(job, look, look.device.name in replacing, report) for look in looks.values()]


def _claim(job: Job, look: Look, is_replaced: bool, report: Report | None) -> Claim:
    name = look.device.name
    is_known = job.sighting(look.device).marker is not None
    if look.presence == "absent" and is_known and not is_replaced:
        # Its empty mount point looks just like a new directory.
        hint = f"attach it; if its disk is gone for good, run `backupd init --replace {name}`"
        return Claim(name, "not attached", look.problem, hint)
    if look.presence != "present" and not look.is_vacant:
        return Claim(name, "refused", look.problem, look.hint)
    look.transport.rsync.pulse = pulse = Pulse(job.config.stall_timeout_s, report)
    try:
        marker = pulse.watch(partial(_mark_and_probe, job, look))
    except BackupdError as error:
        return Claim(name, "refused", str(error), error.hint)
    warnings = describe_limits(marker.abilities.keeps)
    return Claim(name, "already claimed" if look.marker else "claimed", warnings=warnings)


def _mark_and_probe(job: Job, look: Look) -> Marker:
    transport, marker = look.transport, look.marker
    if marker is None:
        if (job_id := job.state.job_id.get()) is None:
            job.state.job_id.put(job_id := str(uuid.uuid4()))
        transport.create()
        transport.write_marker(marker := Marker(identity_for(job, job_id, look.device), Abilities()))
        job.record_marker(look.device, marker)
    return ensure_probed(job, transport, marker, again=True)


def ensure_probed(job: Job, transport: Transport, marker: Marker, again: bool = False) -> Marker:
    """Try the device out if it is new or is reached in a new way, and refuse one that is unfit."""
    device = transport.device
    if again or marker.abilities.probed_as != transport.route:
        marker = replace(marker, abilities=probe(transport, job.config.state_dir))
        transport.store_bytes(NOTE_NAME, NOTE.encode())
        transport.write_marker(marker)
        job.record_marker(device, marker)
    require_fit(device, marker.abilities)
    return marker


def shared_filesystems(job: Job) -> list[str]:
    """Warn of local devices that one disk failure would take together with a source."""
    sources = set()
    for source in job.config.sources:
        if source.location.transport == "local" and os.path.isdir(source.location.path):
            sources.add(os.stat(source.location.path).st_dev)
    names = [
        device.name
        for device in job.config.devices
        if device.location.transport == "local"
        and job.sighting(device).presence == "present"
        and os.stat(device.location.path).st_dev in sources
    ]
    if not names:
        return []
    return [f"on the same filesystem as a source: {', '.join(names)}. Is a disk not mounted?"]
