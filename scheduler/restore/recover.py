"""Rebuilds the state from the devices, and a device's marker from its manifest."""

from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from scheduler.devices.manifests import ManifestCache
from scheduler.devices.survey import Look, identity_for, look_at, looking, record_looks
from scheduler.errors import BackupdError
from scheduler.formats.layout import manifest_of
from scheduler.formats.marker import Abilities, Marker
from scheduler.job import Job
from scheduler.journal import close_abandoned_runs
from scheduler.restore.catalog import OpenBackup, backups_by_manifest
from scheduler.restore.verify import find_damage, record_damage
from scheduler.system.pulse import Pulse, Report


@dataclass(frozen=True)
class Recovery:
    device: str
    action: str  # What was done, or why nothing could be.
    is_sound: bool


def recover(job: Job, report: Report | None = None) -> list[Recovery]:
    """For the writer. No tree is changed."""
    with looking(job, job.config.devices) as looks:
        for look in looks:
            look.transport.rsync.pulse = Pulse(job.config.stall_timeout_s, report)
        job_id = job.state.job_id.get() or _the_one_job(job, looks)
        job.state.job_id.put(job_id)
        actions = [look.transport.pulse.watch(partial(_mend, job, job_id, look)) for look in looks]
        looks = [look_at(it.transport) if action else it for it, action in zip(looks, actions, strict=True)]
        record_looks(job, looks)
        close_abandoned_runs(job)
        cache = ManifestCache(job.config.state_dir)
        for look in looks:
            if look.presence == "present" and look.marker and look.marker.backup:
                look.transport.pulse.watch(partial(cache.find, look.marker.backup, look.transport))
    return [
        Recovery(look.device.name, action or _describe(look), look.presence in ("present", "absent"))
        for look, action in zip(looks, actions, strict=True)
    ]


def _the_one_job(job: Job, looks: list[Look]) -> str:
    identities = [look.marker.identity for look in looks if look.marker]
    for look in looks:
        if look.presence == "damaged":
            found = look.transport.pulse.watch(partial(backups_by_manifest, job, look.transport))
            identities += [manifest.header.identity for _, manifest in found]
    jobs = {it.job: f"{it.config} on {it.host}" for it in identities}
    if not jobs:
        raise BackupdError(
            "no device with a marker or a manifest was found", "attach the devices, and try again"
        )
    if len(jobs) > 1:
        raise BackupdError(
            f"the devices belong to different jobs: {'; '.join(jobs.values())}",
            hint="detach those of the other job, or take them out of the config",
        )
    return next(iter(jobs))


def _mend(job: Job, job_id: str, look: Look) -> str | None:
    marker, transport = look.marker, look.transport
    if look.presence == "damaged":
        return _rewrite_marker(job, job_id, look)
    if marker is None or marker.identity.job != job_id:
        return None
    identity = identity_for(job, job_id, look.device)
    is_renamed = marker.identity.device != identity.device
    if is_renamed and any(marker.identity.device == it.name for it in job.config.devices):
        return None  # Swapped, or renamed to a name that was in use.
    lacks_manifest = marker.backup and not transport.existing([manifest_of(marker.backup.tree)])
    if lacks_manifest and (action := _rewrite_marker(job, job_id, look)):
        return action
    if marker.identity == identity:
        return None
    transport.write_marker(replace(marker, identity=identity))
    return f"renamed from {marker.identity.device!r}" if is_renamed else "adopted for this host and config"


def _rewrite_marker(job: Job, job_id: str, look: Look) -> str | None:
    """Name the newest tree that verifies, or else the least damaged one."""
    names = {device.name for device in job.config.devices} - {look.device.name}
    checked = []
    for backup, manifest in backups_by_manifest(job, look.transport):
        identity = manifest.header.identity
        if identity.job == job_id and identity.device not in names:
            checked.append((find_damage(job, OpenBackup(look.transport, backup, manifest)), backup))
    if not checked:
        look.hint = (
            "no sound manifest of this device is left: copy what you need, empty it, and run `backupd init`"
        )
        return None
    damage, backup = min(checked, key=lambda pair: pair[0].count)
    hold = job.state.holds.get(look.device.name)
    look.transport.write_marker(
        Marker(identity_for(job, job_id, look.device), Abilities(), backup, hold=hold)
    )
    record_damage(job, look.device, backup, damage)
    return "wrote its marker again from its manifest" + (f"; {damage.summary()}" if damage.count else "")


def _describe(look: Look) -> str:
    return f"{look.problem}; {look.hint}" if look.problem else "read its marker"
