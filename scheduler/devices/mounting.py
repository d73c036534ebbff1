"""Tells a device whose disk is unplugged from one whose backups are gone."""

import os
from dataclasses import replace

from scheduler.config.locations import is_within
from scheduler.job import Job
from scheduler.state.records import Mount
from scheduler.stores.interface import DeviceReading
from scheduler.system.mount_points import mount_point_of


def judge_mount(job: Job, reading: DeviceReading) -> DeviceReading:
    device = reading.device
    turn_takers = [other for other in job.config.devices if other.location == device.location]
    if reading.mount_point is None:
        return _explain_vacant_far_end(reading) if may_be_wiped(job, reading) else reading
    remembered = (job.state.mounts.get(other.name) for other in (device, *turn_takers))
    if (
        known := next((mount for mount in remembered if mount and mount.path == device.location.path), None)
    ) is None:
        return reading
    if known.mount_point != reading.mount_point and is_within(known.mount_point, reading.mount_point):
        # Whatever lies there, even a marker of ours, lies on the disk under the mount point.
        found = "is empty or missing" if reading.is_vacant else "is on another disk than it was"
        return DeviceReading(
            reading.store,
            presence="absent",
            problem=f"{device.location} {found}, as nothing is mounted at {known.mount_point}",
            hint="attach and mount its disk"
            + "; if you have moved it there, run `backupd recover`" * bool(reading.marker),
            is_vacant=reading.is_vacant,
            is_unmounted=True,
        )
    if (
        reading.is_vacant
        and known.mount_point == reading.mount_point
        and len(turn_takers) == 1
        and _has_own_disk(job, known)
    ):
        problem = f"{device.location} is empty or missing, though a disk is mounted at {known.mount_point}"
        hint = f"attach the right disk; if its backups are gone, run `backupd init --replace {device.name}`"
        return replace(reading, presence="unclaimed", problem=problem, hint=hint)
    return reading


def _has_own_disk(job: Job, known: Mount) -> bool:
    if known.mount_point == "/":
        return False
    if known.mount_point in (known.path, os.path.dirname(known.path)):
        return True
    # Devices further down that share a mount point may be on disks that take turns there.
    remembered = filter(None, (job.state.mounts.get(device.name) for device in job.config.devices))
    is_alone = all(other == known or other.mount_point != known.mount_point for other in remembered)
    return is_alone and known.mount_point != mount_point_of(job.config.path)


def may_be_wiped(job: Job, reading: DeviceReading) -> bool:
    """A far end does not tell what is mounted, so only the config can say that its disk comes and goes."""
    device = reading.device
    if device.location.is_local or not reading.is_vacant or device.max_absence_s:
        return False
    takes_turns = sum(other.location == device.location for other in job.config.devices) > 1
    return not takes_turns and bool(job.last_seen(device).backups)


def _explain_vacant_far_end(reading: DeviceReading) -> DeviceReading:
    hint = (
        "mount its disk there, and set max_absence if that disk comes and goes; "
        f"if its backups are gone, run `backupd init --replace {reading.device.name}`"
    )
    return replace(reading, problem=f"{reading.problem}, though its host answers", hint=hint)
