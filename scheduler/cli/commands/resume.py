import click

from scheduler.backup.screening import resume
from scheduler.cli.jobs import load_job
from scheduler.cli.output import json_option, print_json


@click.command(epilog="\b\nExample:\n  backupd hold usb-a --reason 'last clean backup' && backupd resume")
@json_option
def command(as_json: bool) -> None:
    """Go on with backups after the guard has stopped them.

    The next backup takes the sources as they are, without asking the guard.
    """
    was_stopped = resume(load_job())
    if as_json:
        print_json({"resumed": was_stopped})
    elif was_stopped:
        click.echo("backups go on; the next one takes the sources as they are")
    else:
        click.echo("the guard had not stopped the backups")
