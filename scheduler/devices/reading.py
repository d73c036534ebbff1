"""Reads all devices at once, and brings the state into line with what is there."""

import socket
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial

from msgspec import structs

from scheduler.config.model import Device
from scheduler.devices.bookkeeping import record_vanished
from scheduler.devices.mounting import judge_mount, may_be_wiped
from scheduler.errors import BackupdError
from scheduler.formats.marker import Backup, Identity
from scheduler.job import Job
from scheduler.retention.inventory import KnownBackup
from scheduler.state import locks
from scheduler.state.records import Mount
from scheduler.stores.interface import RECOVER_HINT, DeviceReading, Store
from scheduler.stores.opening import open_store
from scheduler.system.watchdog import Report, StallWatchdog, Watched

READING_TIMEOUT_S = 45.0  # This is long enough for a sleeping disk to spin up.


def store_for(job: Job, device: Device, report: Report | None = None) -> Store:
    """Whatever it writes to the device is recorded in the state at once."""
    watchdog = StallWatchdog(job.config.stall_timeout_s, report, f"looking at {device.location}")
    return open_store(device, job.config.state_dir, watchdog, partial(job.record_marker, device))


@contextmanager
def open_devices(
    job: Job, devices: Sequence[Device], report: Report | None = None
) -> Iterator[list[DeviceReading]]:
    """What is there, whoever it belongs to. The stores stay open inside the block."""
    with ExitStack() as stack:
        stores = [stack.enter_context(closing(store_for(job, device, report))) for device in devices]
        readings: dict[Store, DeviceReading] = {}
        for turn in _turns(stores):
            started = {store: Watched(store.watchdog, store.read, READING_TIMEOUT_S) for store in turn}
            for store, watched in started.items():
                try:
                    readings[store] = watched.result()
                except BackupdError as error:  # A device that hangs counts as absent.
                    readings[store] = DeviceReading(store, None, "absent", str(error), error.hint)
        yield [readings[store] for store in stores]


def _turns(stores: Sequence[Store]) -> list[list[Store]]:
    """Each turn has one device of each host, since rrsync, sshd and daemons all refuse a crowd."""
    turns: defaultdict[int, list[Store]] = defaultdict(list)
    earlier: Counter[str] = Counter()
    for store in stores:
        host = store.device.location.host
        turns[earlier[host] if host else 0].append(store)
        earlier[host] += 1
    return list(turns.values())


@contextmanager
def read_devices(
    job: Job, devices: Sequence[Device] | None = None, report: Report | None = None
) -> Iterator[dict[str, DeviceReading]]:
    """Read, judge and record, by default all devices. The caller must be the job's writer."""
    with open_devices(job, devices or job.config.devices, report) as readings:
        if job.state.job_id.get() is None and (own := recognise_job(job, readings)):
            job.state.job_id.put(own)
        judged = [judge_identity(job, reading, job.state.job_id.get()) for reading in readings]
        record_readings(job, judged)
        for reading in judged:
            note_vanished_backups(job, reading)
        yield {reading.device.name: reading for reading in judged}


def identity_for(job: Job, job_id: str, device: Device) -> Identity:
    return Identity(job_id, device.name, socket.gethostname(), job.config.path)


def recognise_job(job: Job, readings: Iterable[DeviceReading]) -> str | None:
    """After the loss of the state: the job that this very config, on this host, wrote to the devices."""
    own = {
        marker.identity.job
        for reading in readings
        if (marker := reading.marker)
        and marker.identity == identity_for(job, marker.identity.job, reading.device)
    }
    return own.pop() if len(own) == 1 else None


def judge_identity(job: Job, reading: DeviceReading, job_id: str | None) -> DeviceReading:
    """A reading that found somebody else's marker, or the disk under a mount point, becomes a refusal."""
    reading = judge_mount(job, reading)
    if reading.marker is None:
        return reading
    found, place = reading.marker.identity, reading.device.location
    if found.job != job_id:
        problem = f"{place} belongs to {'another' if job_id else 'a'} job ({found.config} on {found.host})"
        hint = "attach the right disk" if job_id else "if this is that job, run `backupd recover`"
    elif found.device != reading.device.name:
        if any(other.name == found.device and other.location == place for other in job.config.devices):
            problem = f"{found.device} is attached at {place} in its stead"
            return DeviceReading(reading.store, None, "absent", problem, "attach its disk there")
        problem = f"{place} holds the device {found.device!r}"
        hint = "if disks were swapped, swap them back; if you renamed it, run `backupd recover`"
    elif has_lost_a_commit(job, reading):
        problem = f"the marker of {place} is older than its newest backup, as after a power cut"
        return replace(reading, presence="damaged", problem=problem, hint=RECOVER_HINT)
    else:
        return reading
    return replace(reading, presence="foreign", problem=problem, hint=hint)


def has_lost_a_commit(job: Job, reading: DeviceReading) -> bool:
    """Whether a backup that we saw listed is still there, but would now be cleared away as a leftover."""
    store, marker = reading.store, reading.marker
    if marker is None:
        return False
    last_serial = marker.with_backups(()).last_serial
    remembered = job.last_seen(reading.device).backups
    later = {backup.manifest_sha256 for backup in remembered if backup.stamp.serial > last_serial}

    def is_unlisted() -> bool:
        # A backup may have been committed since a reader looked.
        is_there = any(backup.manifest_sha256 in later for backup, _ in store.find_backups())
        return is_there and store.lists_what_is_there() and store.read().marker == marker

    return bool(later) and store.watchdog.watch(is_unlisted)


def note_vanished_backups(job: Job, reading: DeviceReading) -> list[str]:
    """Record and return the ids of the backups that the marker lists and someone has deleted."""
    store = reading.store

    def find() -> Sequence[Backup]:
        vanished = store.vanished()
        if vanished and store.read().marker != reading.marker:
            raise BackupdError("it was unplugged or changed just now")
        return vanished

    found: Sequence[Backup] = ()
    if reading.presence != "present":
        return []
    with suppress(BackupdError):  # Whoever uses the device next will meet this error, and report it.
        found = store.watchdog.watch(find)
        for known in job.inventory().of(reading.device).backups:
            is_gone = known.id in (backup.id for backup in found)
            was_gone = known.damage is not None and known.damage.has_vanished
            if is_gone and not was_gone:
                record_vanished(job, known.backup)
            elif was_gone and not is_gone:
                # It is back, as when a device is being copied. Left flagged, it would be the first to go.
                job.state.backup_checks.delete(known.id)
                job.state.verifications.delete(reading.device.name)
    return [backup.id for backup in found]


def record_readings(job: Job, readings: Iterable[DeviceReading]) -> None:
    for reading in readings:
        if reading.presence == "present" and reading.marker:
            job.record_marker(reading.device, reading.marker)
            record_mount(job, reading)
        else:
            _record_presence(job, reading)
    job.state.looked_at.put(job.clock())


def record_mount(job: Job, reading: DeviceReading) -> None:
    if reading.mount_point:
        mount = Mount(reading.device.location.path, reading.mount_point)
        if mount != job.state.mounts.get(reading.device.name):
            job.state.mounts.put(mount, reading.device.name)


def share_reading(job: Job, reading: DeviceReading) -> None:
    """Let `status` know what a reader found. The marker is left to the writer, whose own may be newer."""
    with suppress(BackupdError), job.state.transaction():  # A reader may lack the right to write.
        if job.last_seen(reading.device).marker:
            _record_presence(job, reading)
            if reading.presence == "present":
                job.state.seen_at.put(job.clock(), reading.device.name)


def _record_presence(job: Job, reading: DeviceReading) -> None:
    before = job.last_seen(reading.device)
    after = structs.replace(before, presence=reading.presence, problem=reading.problem, hint=reading.hint)
    after = structs.replace(after, may_be_wiped=may_be_wiped(job, reading))
    if before.presence != "absent" and reading.presence == "absent":
        job.state.missed_at.put(job.clock(), reading.device.name)
    if after != before:
        job.state.last_seen.put(after, reading.device.name)


def require_initialised(job: Job, readings: Iterable[DeviceReading]) -> None:
    if job.state.job_id.get() is not None:
        return
    for reading in readings:
        if reading.presence in ("foreign", "damaged"):
            raise reading.refusal()
    raise BackupdError("no device of this job was found", hint="attach the devices, or run `backupd init`")


def is_being_read(job: Job, store: Store, backup: KnownBackup) -> bool:
    """The job's own readers are also known where the device cannot lock."""
    return locks.is_being_read(job.config.state_dir, backup.id) or store.is_being_read(backup.backup)
