from typing import Any

import click

from scheduler.cli.completing import complete_device_or_backup
from scheduler.cli.marking import change_marks, named_backups
from scheduler.cli.output import json_option, print_json, print_message
from scheduler.cli.reading import from_options, reader_job
from scheduler.errors import UsageError


@click.command(epilog="\b\nExamples:\n  backupd unmark c04bnd\n  backupd unmark --all")
@click.argument("names", nargs=-1, metavar="[ID]...", shell_complete=complete_device_or_backup)
@click.option("--all", "is_for_all", is_flag=True, help="Every mark, as after a bisect with a wrong test.")
@from_options
@json_option
def command(names: tuple[str, ...], is_for_all: bool, as_json: bool, **place: Any) -> None:
    """Take back the marks that call backups infected."""
    if is_for_all == bool(names):
        raise UsageError("give either some ids or --all")
    job = reader_job(**place)
    named, everything = named_backups(job, names)
    backups = [one for one in (everything if is_for_all else named) if one.infection]
    is_delivered = not backups or change_marks(job, backups, "")
    ids = [one.backup.id for one in reversed(backups)]
    if as_json:
        print_json({"unmarked": ids, "on_devices": is_delivered})
    else:
        print_message(f"no longer marked as infected: {', '.join(ids)}" if ids else "there was no such mark")
