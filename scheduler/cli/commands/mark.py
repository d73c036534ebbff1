from typing import Any

import click

from scheduler.cli.completing import complete_device_or_backup
from scheduler.cli.holding import NO_REASON, reason_type
from scheduler.cli.marking import change_marks, named_backups
from scheduler.cli.output import json_option, print_json, print_message
from scheduler.cli.reading import from_options, reader_job
from scheduler.text import count_of


@click.command(epilog="\b\nExample:\n  backupd mark c04bnd --onward --reason 'has the cron job'")
@click.argument("names", nargs=-1, required=True, metavar="ID...", shell_complete=complete_device_or_backup)
@click.option("--onward", is_flag=True, help="Also mark every later backup, on all devices.")
@click.option("--reason", default=NO_REASON, type=reason_type, metavar="TEXT", help="Shown by `list`.")
@from_options
@json_option
def command(names: tuple[str, ...], onward: bool, reason: str, as_json: bool, **place: Any) -> None:
    """Mark backups as infected.

    A marked backup is never chosen by default, and is dropped before a clean one on its device unless it is
    held. A device's name means its newest backup.
    """
    job = reader_job(**place)
    named, everything = named_backups(job, names)
    backups = everything[: everything.index(named[-1]) + 1] if onward else named
    is_delivered = change_marks(job, backups, reason or NO_REASON)
    ids = [one.backup.id for one in reversed(backups)]
    if as_json:
        print_json({"marked": ids, "on_devices": is_delivered})
    else:
        print_message(f"marked {count_of(len(ids), 'backup')} as infected: {', '.join(ids)}")
