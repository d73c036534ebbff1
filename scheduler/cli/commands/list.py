from typing import Any

import click

from scheduler.cli.completing import complete_device
from scheduler.cli.holding import NO_REASON
from scheduler.cli.output import json_option, print_json, print_table, print_warning
from scheduler.cli.reading import from_options, reader_job
from scheduler.monitoring.status import BackupStatus, backup_status, to_json
from scheduler.restore.overview import list_backups
from scheduler.text import format_duration, format_minute, format_size


@click.command(epilog="\b\nExamples:\n  backupd list\n  backupd list --from /mnt/usb/backup")
@click.option("--device", metavar="NAME", shell_complete=complete_device, help="Only those on this device.")
@from_options
@json_option
def command(device: str | None, as_json: bool, **place: Any) -> None:
    """List every backup, oldest first.

    SIZE is that of its files. UNIQUE is the part that no other backup on its device shares, which is
    what forgetting it would free.
    """
    job = reader_job(**place)
    wanted = None if device is None else job.device(device)
    backups = [backup_status(*pair) for pair in list_backups(job) if wanted in (None, pair[0].device)]
    for unread in job.config.devices if job.state.job_id.get() else ():
        if wanted in (None, unread) and job.last_seen(unread).marker is None:
            print_warning(f"{unread.name} has not been read yet, so any backups on it are not listed")
    if as_json:
        print_json({"backups": to_json(backups)})
    elif backups:
        header = ["ID", "TIME", "AGE", "SIZE", "UNIQUE", "DEVICE", "NOTE"]
        shown_reasons: set[str | None] = {NO_REASON}
        rows = [header, *(_row(backup, job.clock(), shown_reasons) for backup in backups)]
        if len(place["places"]) == 1:  # Its name is its whole path, which the user has just typed.
            rows = [[*row[:5], row[6]] for row in rows]
        print_table(rows[0], rows[1:], right=(2, 3, 4))
    else:
        click.echo("no backups yet")


def _row(backup: BackupStatus, now: float, shown_reasons: set[str | None]) -> list[str]:
    """A reason for a mark is given once, as many backups share it."""
    notes = ["DAMAGED"] if backup.damaged_entries else []
    if backup.infected:
        notes.append(
            "INFECTED" if backup.infected_reason in shown_reasons else f"INFECTED: {backup.infected_reason}"
        )
        shown_reasons.add(backup.infected_reason)
    if backup.held:
        until = f" until {format_minute(backup.held_until)[:10]}" if backup.held_until else ""
        notes.append(f"held{until}: {backup.hold_reason}")
    return [
        backup.id,
        format_minute(backup.time, weekday=True),
        format_duration(now - backup.time).split()[0] if backup.time <= now + 1 else "future",
        format_size(backup.size),
        "?" if backup.unique_bytes is None else format_size(backup.unique_bytes),
        backup.device,
        ", ".join(notes),
    ]
