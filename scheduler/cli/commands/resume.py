import click

from scheduler.backup.baseline import resume
from scheduler.cli.jobs import load_job
from scheduler.cli.output import json_option, print_json
from scheduler.cli.progress import progress_bar
from scheduler.devices.marks import deliver_marks


@click.command(epilog="\b\nExample:\n  backupd hold 7kq2mx --reason 'last clean backup' && backupd resume")
@json_option
def command(as_json: bool) -> None:
    """Go on with backups after the guard has stopped them.

    This accepts the sources as they are now. The guard judges whatever changes from here on.
    """
    job = load_job()
    with progress_bar() as report:
        was_stopped = resume(job, report)
    deliver_marks(job)
    if as_json:
        print_json({"resumed": was_stopped})
    elif was_stopped:
        click.echo("backups go on; the sources are accepted as they are now")
    else:
        click.echo("the guard had not stopped the backups")
