import click

from scheduler.cli.completing import complete_device_or_backup
from scheduler.cli.holding import NO_REASON, checked_hold, reason_type
from scheduler.cli.jobs import load_job
from scheduler.cli.output import json_option, print_detail, print_json, print_warning
from scheduler.cli.reading import typed_moment
from scheduler.config.values import parse_duration
from scheduler.devices.holds import set_hold
from scheduler.devices.marks import deliver_marks
from scheduler.errors import UsageError
from scheduler.retention.inventory import KnownDevice
from scheduler.text import format_time, iso_time, printable


@click.command(epilog="\b\nExample:\n  backupd hold 7kq2mx --reason 'before the upgrade' --for 30d")
@click.argument("name", metavar="ID", shell_complete=complete_device_or_backup)
@click.option("--reason", default=NO_REASON, type=reason_type, metavar="TEXT", help="Shown by `list`.")
@click.option("--until", metavar="TIME", help="When the hold ends by itself.")
@click.option("--for", "duration_s", type=parse_duration, metavar="DURATION", help="Or how long it lasts.")
@json_option
def command(name: str, reason: str, until: str | None, duration_s: float | None, as_json: bool) -> None:
    """Keep a backup from being dropped.

    A device's name means its newest backup. The policy plans around it, and not even a backup that is
    running now displaces it.
    """
    if until is not None and duration_s is not None:
        raise UsageError("give --until or --for, not both")
    job = load_job()
    now = job.clock()
    end = now + duration_s if duration_s is not None else typed_moment("--until", until, now)
    change = set_hold(job, name, checked_hold(reason, end, now))
    if not change.is_on_the_device:
        print_warning(f"{change.obstacle}: the hold is in force, and is written to it later")
    elif obstacles := deliver_marks(job):  # Those of a bisect may be waiting for other devices.
        print_detail(f"marks still wait: {'; '.join(obstacles.values())}")
    if change.backup and change.backup.infection:
        print_warning(f"{change.subject} is marked as infected: {change.backup.infection}")
    if all(map(_is_blocked, job.inventory().devices)):
        print_warning("every device is held now, so no backup can be made")
    if as_json:
        backup_id = change.backup.id if change.backup else None
        print_json(
            {
                "device": change.device.name,
                "backup": backup_id,
                "held": True,
                "reason": reason,
                "until": iso_time(end),
            }
        )
    else:
        click.echo(
            f"{printable(change.subject)} is held until {format_time(end) if end else 'it is released'}"
        )


def _is_blocked(device: KnownDevice) -> bool:
    return bool(device.hold) or sum(bool(backup.hold) for backup in device.backups) >= max(
        device.capacity, len(device.backups)
    )
