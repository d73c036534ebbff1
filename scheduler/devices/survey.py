"""Looks at every device at once and brings the state into line with what is there."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from scheduler.config.model import Device
from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.connect import connect
from scheduler.errors import BackupdError
from scheduler.formats.marker import MARKER_NAME, Damaged, Identity, Marker, NewerFormat
from scheduler.job import Job
from scheduler.state.records import Presence, Sighting
from scheduler.system.pulse import Pulse, Watched

LOOK_TIMEOUT_S = 45.0  # Long enough for a sleeping disk to spin up.
_HARMLESS_NAMES = {"lost+found", f".{MARKER_NAME}.new"}


@dataclass
class Look:
    """What lies at a device's place, whoever it belongs to."""

    transport: Transport
    marker: Marker | None = None
    presence: Presence = "present"
    problem: str = ""
    hint: str = ""
    is_vacant: bool = False  # Reached, and empty or not yet created.

    @property
    def device(self) -> Device:
        return self.transport.device

    def refusal(self) -> BackupdError:
        return BackupdError(f"{self.device.name}: {self.problem}", self.hint)


def look_at(transport: Transport) -> Look:
    place = transport.device.location
    try:
        if marker := transport.read_marker():
            return Look(transport, marker)
        names = transport.top_names()
    except Damaged as error:
        return Look(transport, None, "damaged", str(error), "its data is kept: run `backupd recover`")
    except NewerFormat as error:
        return Look(transport, None, "foreign", str(error), error.hint)
    except BackupdError as error:
        return Look(transport, None, "absent", str(error), error.hint)
    if not (names := sorted(set(names or ()) - _HARMLESS_NAMES)):
        hint = "attach and mount its disk; if the device is new, run `backupd init`"
        return Look(transport, None, "absent", f"{place} is empty or missing", hint, is_vacant=True)
    if {"a", "b"} & set(names):
        problem = f"{place} has lost its marker"
        return Look(transport, None, "damaged", problem, "its data is kept: run `backupd recover`")
    problem = f"{place} holds other files, such as {names[0]!r}"
    return Look(transport, None, "unclaimed", problem, "a device needs an empty directory of its own")


def look_pulse(job: Job, device: Device) -> Pulse:
    pulse = Pulse(min(LOOK_TIMEOUT_S, job.config.stall_timeout_s))
    pulse.step(f"looking at {device.location}")
    return pulse


@contextmanager
def looking(job: Job, devices: Sequence[Device]) -> Iterator[list[Look]]:
    """The connections stay open inside the block. A device that hangs counts as absent."""
    with ExitStack() as stack:
        transports = [stack.enter_context(connect(device, look_pulse(job, device))) for device in devices]
        started = [Watched(transport.pulse, partial(look_at, transport)) for transport in transports]
        looks = []
        for transport, watched in zip(transports, started, strict=True):
            try:
                looks.append(watched.result())
            except BackupdError as error:
                looks.append(Look(transport, None, "absent", str(error), error.hint))
        yield looks


@contextmanager
def survey(job: Job) -> Iterator[dict[str, Look]]:
    """For the writer: look, judge and record."""
    with looking(job, job.config.devices) as looks:
        if job.state.job_id.get() is None and (own := recognise_job(job, looks)):
            job.state.job_id.put(own)
        record_looks(job, looks)
        yield {look.device.name: look for look in looks}


def identity_for(job: Job, job_id: str, device: Device) -> Identity:
    return Identity(job_id, device.name, socket.gethostname(), job.config.path)


def recognise_job(job: Job, looks: Sequence[Look]) -> str | None:
    """After losing the state: the job that this very config, on this host, wrote to the devices."""
    own = {
        look.marker.identity.job
        for look in looks
        if look.marker and look.marker.identity == identity_for(job, look.marker.identity.job, look.device)
    }
    return own.pop() if len(own) == 1 else None


def judge_identity(look: Look, job_id: str | None) -> None:
    """Turn a look that found somebody else's marker into a refusal."""
    if look.marker is None:
        return
    found, place = look.marker.identity, look.device.location
    if found.job != job_id:
        look.problem = (
            f"{place} belongs to {'another' if job_id else 'a'} job ({found.config} on {found.host})"
        )
        look.hint = "attach the right disk" if job_id else "if this is that job, run `backupd recover`"
    elif found.device != look.device.name:
        look.problem = f"{place} holds the device {found.device!r}"
        look.hint = "if disks were swapped, swap them back; if you renamed it, run `backupd recover`"
    else:
        return
    look.presence = "foreign"


def record_looks(job: Job, looks: Sequence[Look]) -> None:
    state = job.state
    for look in looks:
        judge_identity(look, state.job_id.get())
        before, name = job.sighting(look.device), look.device.name
        if look.presence != "present" or look.marker is None:
            after: Sighting = replace(before, presence=look.presence, problem=look.problem, hint=look.hint)
            if after != before:
                state.sightings.put(after, name)
            continue
        if before.marker is None and look.marker.hold and state.holds.get(name) is None:
            state.holds.put(look.marker.hold, name)
        job.record_marker(look.device, look.marker)


def require_initialised(job: Job, looks: Sequence[Look]) -> None:
    if job.state.job_id.get() is not None:
        return
    for look in looks:
        if look.presence in ("foreign", "damaged"):
            raise look.refusal()
    raise BackupdError("no device of this job was found", hint="attach the devices, or run `backupd init`")
