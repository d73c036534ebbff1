"""Checks the bytes on a device against its manifest."""

import stat
from dataclasses import dataclass, field
from functools import partial

from scheduler.config.model import Device
from scheduler.devices.manifests import ManifestCache
from scheduler.devices.survey import look_at
from scheduler.devices.transports.rsync_output import Item, item_kind
from scheduler.errors import BackupdError
from scheduler.formats.layout import kinds_left_out
from scheduler.formats.listing import Entry
from scheduler.formats.marker import Backup
from scheduler.job import Job
from scheduler.journal import record_ending
from scheduler.restore.catalog import OpenBackup, open_backup
from scheduler.state.records import Run, Verification
from scheduler.system.pulse import Report
from scheduler.text import count_of, printable

_MOST_LISTED = 10_000
_UNSEEN = 1


@dataclass
class Damage:
    count: int = 0
    listed: list[tuple[bytes, str]] = field(default_factory=list)  # Paths, and what is wrong with each.

    def add(self, path: bytes, problem: str) -> None:
        self.count += 1
        if len(self.listed) < _MOST_LISTED:
            self.listed.append((path, problem))

    def summary(self) -> str:
        examples = ", ".join(f"{printable(path)} ({problem})" for path, problem in self.listed[:3])
        return f"{count_of(self.count, 'damaged entry', 'damaged entries')}: {examples}"


def find_damage(job: Job, opened: OpenBackup) -> Damage:
    transport, keeps = opened.transport, opened.manifest.header.keeps
    listing, damage = opened.manifest.load(), Damage()
    listing.set_marks(_UNSEEN)

    def compare(item: Item) -> None:
        transport.pulse.beat(1)
        if (entry := listing.find(item.path)) is None:
            damage.add(item.path, "not in the manifest")
            return
        entry.mark = 0
        if problem := _difference(entry, item):
            damage.add(item.path, problem)

    transport.pulse.step(f"verifying {transport.device.name}", len(listing))
    fetched = ManifestCache(job.config.state_dir).fetch(transport, opened.backup.tree)
    if fetched is None or fetched[0] != opened.backup.manifest_sha256:
        damage.add(b"(the manifest)", "damaged or missing")
    transport.describe(opened.tree, keeps, compare)
    left_out = kinds_left_out(keeps)
    for entry in listing.marked(_UNSEEN):
        if entry.stat.kind not in left_out:
            damage.add(entry.path, "missing")
    return damage


def verify_device(
    job: Job, device: Device, report: Report | None = None, scheduled: bool = False
) -> tuple[Run, Damage]:
    """A failure is returned in the run, not raised."""
    run, damage = Run("verify", job.clock(), device.name, scheduled=scheduled), Damage()
    problem: BackupdError | None = None
    try:
        with open_backup(job, device, report) as opened:
            damage = opened.transport.pulse.watch(partial(find_damage, job, opened))
            if damage.count:
                require_unchanged(opened)
            record_damage(job, device, opened.backup, damage)
            run.entries = opened.backup.entries
        if damage.count:
            problem = BackupdError(damage.summary(), "its next backup copies them afresh")
    except BackupdError as error:
        problem, damage = error, Damage()
    record_ending(job, job.state.add_run(run), problem)
    return run, damage


def require_unchanged(opened: OpenBackup) -> None:
    """What looks like damage may be a disk that was unplugged, or a backup that went ahead elsewhere."""
    transport = opened.transport
    look = transport.pulse.watch(partial(look_at, transport))
    if look.presence == "absent" or (look.marker and look.marker.backup != opened.backup):
        raise BackupdError(
            f"{transport.device.name} was detached or overwritten while it was read", "try again"
        )


def record_damage(job: Job, device: Device, backup: Backup, damage: Damage) -> None:
    """Tell the device's next backup what it must not link forward."""
    paths = tuple(path for path, _ in damage.listed)
    verification = Verification(
        job.clock(), backup.manifest_sha256, damage.count, paths, damage.count > len(paths)
    )
    job.state.verifications.put(verification, device.name)


def _difference(entry: Entry, item: Item) -> str | None:
    expected = entry.stat
    if item.kind != item_kind(expected.kind):
        return "of another type"
    if expected.is_file and item.hash == bytes(16):
        return "unreadable"
    if expected.is_file and (item.size, item.hash) != (expected.size, entry.hash):
        return "content differs"
    if expected.kind == stat.S_IFLNK and item.target != entry.target:
        return "points elsewhere"
    return None
