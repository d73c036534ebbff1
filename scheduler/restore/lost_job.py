"""What the devices alone can tell of a job whose machine is gone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from scheduler.config.load import parse_config
from scheduler.config.model import Config, Device
from scheduler.devices.bookkeeping import record_space
from scheduler.errors import BackupdError
from scheduler.formats.marker import Abilities, Backup, Identity, Marker
from scheduler.job import Job
from scheduler.restore.catalog import find_candidates, no_backup_error, open_device
from scheduler.state.records import LastSeen
from scheduler.stores.interface import Store


@dataclass(frozen=True)
class FoundDevice:
    device: Device  # It is named after the place at which it was found.
    identity: Identity
    backups: Sequence[Backup]  # Oldest first.
    config: Config | None  # From its own copy, which whoever could write to the device may have changed.
    config_problem: str


def read_lost_job(job: Job) -> list[FoundDevice]:
    """Fill a job that has no config with what its devices know. The one with the newest backup comes first.

    Of the config's copy only the policy's settings and the devices' limits are taken over.
    """
    candidates, unknown = find_candidates(job, job.config.devices)
    if not candidates:
        raise no_backup_error(job, unknown)
    found = [_read_device(job, device) for device in dict.fromkeys(one.device for one in candidates)]
    for device in set(job.config.devices).difference(one.device for one in found):
        job.state.last_seen.put(LastSeen("present"), device.name)
    with_limits = {one.device: _with_limits(one) for one in found}
    job.config = replace(job.config, devices=tuple(with_limits.get(one, one) for one in job.config.devices))
    if config := next((one.config for one in found if one.config), None):
        job.config = replace(job.config, policy=replace(config.policy, weights=None))
    return found


def _read_device(job: Job, device: Device) -> FoundDevice:
    with open_device(job, device) as opened:
        store = opened.store
        if opened.has_marker:
            marker = store.marker
            job.record_marker(device, marker)
            store.watchdog.watch(lambda: record_space(job, store))
        else:
            identity = store.watchdog.watch(store.find_backups)[-1][1].header.identity
            marker = Marker(identity, Abilities()).with_backups(opened.backups)
            hint = "its backups can be read all the same"
            job.state.last_seen.put(LastSeen("damaged", marker, "it has lost its marker", hint), device.name)
        return FoundDevice(device, marker.identity, opened.backups, *_config_on(store, marker.identity))


def _config_on(store: Store, identity: Identity) -> tuple[Config | None, str]:
    try:
        if copy := store.watchdog.watch(store.config_copy):
            return parse_config(copy, identity.config), ""
    except BackupdError as error:
        return None, f"its copy of the config cannot be used: {error}"
    return None, "it has no copy of the config"


def _with_limits(found: FoundDevice) -> Device:
    for old in found.config.devices if found.config else ():
        if old.name == found.identity.device:
            return replace(found.device, max_backups=old.max_backups, max_size=old.max_size)
    return replace(found.device, max_backups=len(found.backups))
