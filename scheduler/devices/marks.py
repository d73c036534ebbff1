"""Marks backups as infected. A mark travels to its device as a hold does, and is in force meanwhile."""

from collections.abc import Iterable
from contextlib import suppress

from msgspec.structs import replace

from scheduler.devices.holds import deliver_holds
from scheduler.devices.reading import read_devices
from scheduler.errors import BackupdError
from scheduler.formats.marker import Backup
from scheduler.job import Job
from scheduler.state import noted_marks
from scheduler.state.records import RELEASE


def set_marks(job: Job, backups: Iterable[Backup], reason: str) -> None:
    """An empty reason takes the marks back. No device is touched. Raises if they can be kept nowhere."""
    marks = {backup.manifest_sha256: reason for backup in backups}
    job.noted_marks |= marks
    is_in_the_state = False
    with suppress(BackupdError), job.state.transaction():
        # The daemon reads only the state, and a command with --from only the notes.
        known = [one for one in job.inventory().backups() if one.backup.manifest_sha256 in marks]
        for one in known:
            job.state.backup_holds.put(replace(one.hold or RELEASE, infection=reason), one.id)
        is_in_the_state = len(known) == len(marks) and not job.is_without_config
    try:
        noted_marks.change(marks)
    except (BackupdError, OSError) as error:
        if not is_in_the_state:
            hint = "set XDG_STATE_HOME to a directory that you can write"
            raise BackupdError(f"cannot remember the marks: {error}", hint) from error


def deliver_marks(job: Job) -> dict[str, str]:
    """Write the waiting marks and holds, and return by device why some still wait. This never waits."""
    failures: dict[str, str] = {}
    if waiting := [device for device in job.config.devices if job.pending_holds(device)]:
        with suppress(BackupdError, OSError), job.writing(), read_devices(job, waiting) as readings:
            failures = deliver_holds(job, readings.values())
    take_over_notes(job)
    return {
        device.name: failures.get(device.name, f"{device.name} is busy or absent")
        for device in waiting
        if job.pending_holds(device)
    }


def take_over_notes(job: Job) -> None:
    """Move the user's notes on this job's backups into its state, and remove those that have arrived.

    From then on the device counts, where someone else may change a mark.
    """
    with suppress(BackupdError, OSError):  # A reader may lack the right to write.
        arrived = []
        for device in job.config.devices:
            pending = job.pending_holds(device)
            for backup in job.last_seen(device).backups:
                if backup.manifest_sha256 not in job.noted_marks:
                    continue
                hold = pending.get(backup.id)
                if hold is None:
                    arrived.append(backup.manifest_sha256)
                elif hold != job.state.backup_holds.get(backup.id):
                    job.state.backup_holds.put(hold, backup.id)
                del job.noted_marks[backup.manifest_sha256]
        if arrived:
            noted_marks.change(dict.fromkeys(arrived))
