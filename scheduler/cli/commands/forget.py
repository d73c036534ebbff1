import sys

import click

from scheduler.cli.completing import complete_backup
from scheduler.cli.jobs import load_job, tell_of_wait
from scheduler.cli.output import json_option, print_json, print_warning
from scheduler.cli.progress import progress_bar
from scheduler.devices.forgetting import find_forgettable, forget
from scheduler.errors import BackupdError, UsageError
from scheduler.job import Job
from scheduler.monitoring.monitor import monitored
from scheduler.retention.inventory import KnownBackup
from scheduler.text import count_of, format_time, iso_time, printable


@click.command(epilog="\b\nExamples:\n  backupd forget 7kq2mx\n  backupd forget --yes 7kq2mx c04bnd")
@click.argument("names", nargs=-1, required=True, metavar="ID...", shell_complete=complete_backup)
@click.option("--yes", "-y", "is_confirmed", is_flag=True, help="Do not ask first.")
@json_option
def command(names: tuple[str, ...], is_confirmed: bool, as_json: bool) -> None:
    """Drop backups by hand, for good.

    A held backup must be released first. If one of them cannot be dropped, none is.
    """
    job = load_job()
    with job.writing(tell_of_wait):
        backups = find_forgettable(job, names)
    if not is_confirmed:
        _ask(job, backups)  # The lock is not held meanwhile, so that a forgotten prompt stops no backup.
    with monitored(job, print_warning), job.writing(tell_of_wait), progress_bar() as report:
        forget(job, backups, report)
    if as_json:
        forgotten = [{"id": one.id, "device": one.device.name, "time": iso_time(one.time)} for one in backups]
        print_json({"forgotten": forgotten})
    else:
        click.echo("\n".join(f"forgot {_describe(backup)}" for backup in backups))


def _ask(job: Job, backups: list[KnownBackup]) -> None:
    click.echo("\n".join(map(_describe, backups)), err=True)
    left = len(job.backups()) - len(backups)
    question = f"Drop {count_of(len(backups), 'backup')} for good, leaving {left or 'none at all'}? [y/N] "
    click.echo(question, nl=False, err=True)
    if not (answer := sys.stdin.readline()):
        click.echo(err=True)
        raise UsageError("nothing was dropped, as nobody answered", "in a script, add --yes")
    if answer.strip().lower() not in ("y", "yes"):
        raise BackupdError("nothing was dropped")


def _describe(backup: KnownBackup) -> str:
    return printable(f"{backup.id} on {backup.device.name} ({format_time(backup.time)})")
