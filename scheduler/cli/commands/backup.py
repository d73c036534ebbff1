from functools import cache

import click

from scheduler.backup.run import Request, run_backup
from scheduler.cli.completing import complete_device
from scheduler.cli.jobs import load_job, tell_of_wait
from scheduler.cli.output import json_option, print_json, print_warning
from scheduler.cli.progress import progress_bar
from scheduler.errors import BackupdError, UsageError
from scheduler.job import Job
from scheduler.monitoring.lane import describe_failure
from scheduler.monitoring.monitor import Monitor, monitored
from scheduler.monitoring.outlook import outlook_of
from scheduler.monitoring.status import to_json
from scheduler.state.records import Run
from scheduler.system.signals import unwind_on_termination
from scheduler.text import count_of, format_size, printable


@click.command(epilog="\b\nExamples:\n  backupd backup\n  backupd backup --device usb-a")
@click.option(
    "--device",
    metavar="NAME",
    shell_complete=complete_device,
    help="Overwrite this device, whatever the policy would choose.",
)
@click.option("--allow-empty", is_flag=True, help="Go on although a source has become empty.")
@json_option
def command(device: str | None, allow_empty: bool, as_json: bool) -> None:
    """Make one backup now.

    It works with or without a daemon, and waits for a backup that is running. Sooner than
    min_interval after the last one, it only refreshes the newest backup.
    """
    job = load_job()
    unwind_on_termination()
    with monitored(job, print_warning) as monitor:
        run = _back_up(job, Request(device, allow_empty=allow_empty), monitor)
    if as_json:
        print_json(to_json(run))
    for warning in run.warnings:
        print_warning(warning)
    if not run.succeeded:
        raise BackupdError(run.error, run.hint)
    if not as_json:
        click.echo(
            f"backed up {count_of(run.entries, 'entry', 'entries')} onto {printable(run.device or '')} "
            f"in {(run.ended or 0) - run.started:.1f} s; copied {count_of(run.copied_files, 'file')}, "
            f"{format_size(run.copied_bytes)}\nwhy this device: {printable(run.reason)}"
        )


def _back_up(job: Job, request: Request, monitor: Monitor) -> Run:
    tell_start_once = cache(monitor.backup_began)

    def report(label: str, done: float, total: float | None) -> None:
        tell_start_once()
        show_progress(label, done, total)

    try:
        with job.writing(tell_of_wait), progress_bar() as show_progress:
            run = run_backup(job, request, report)
    except Exception as error:
        if not isinstance(error, UsageError):  # A slip at the keyboard should page nobody.
            monitor.backup_crashed(describe_failure(error))
        raise
    assert run is not None
    monitor.backup_ended(run)
    if request.device is None:
        outlook_of(job)  # Cheap while the policy is loaded, and it spares `status` the loading.
    return run
