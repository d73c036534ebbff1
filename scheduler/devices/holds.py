"""Holding a device: recorded in the state at once, and on the device so that it outlives the state."""

from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from scheduler.config.model import Device
from scheduler.devices.survey import looking, record_looks
from scheduler.errors import BackupdError
from scheduler.formats.marker import Hold
from scheduler.job import Job


def set_hold(job: Job, device: Device, hold: Hold | None) -> bool:
    """Return whether the device's marker has it too. This never waits for a running backup."""
    if job.state.job_id.get() is None:
        raise BackupdError("nothing is known of this job", "run `backupd init`, or `backupd recover`")
    if hold:
        job.state.holds.put(hold, device.name)
    else:
        job.state.holds.delete(device.name)
    with suppress(BackupdError), job.writing(), looking(job, [device]) as (look,):
        record_looks(job, [look])
        if look.presence == "present" and look.marker:
            marker = replace(look.marker, hold=hold)
            look.transport.pulse.watch(partial(look.transport.write_marker, marker))
            job.record_marker(device, marker)
            return True
    return False
