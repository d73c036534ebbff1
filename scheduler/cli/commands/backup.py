from functools import cache

import click

from scheduler.backup.run import Request, failure_hooks_on_error, run_backup
from scheduler.cli.completing import complete_device
from scheduler.cli.holding import NO_REASON, checked_hold, reason_type
from scheduler.cli.jobs import load_job, tell_of_wait
from scheduler.cli.output import json_option, print_json, print_warning, print_wrapped, verbosity
from scheduler.cli.progress import progress_bar
from scheduler.config.values import parse_duration
from scheduler.errors import BackupdError, Busy, UsageError
from scheduler.formats.marker import Hold
from scheduler.job import Job
from scheduler.monitoring.background import describe_failure
from scheduler.monitoring.monitor import Monitor, monitored
from scheduler.monitoring.outlook import outlook_of
from scheduler.monitoring.status import to_json
from scheduler.state.records import Run
from scheduler.system.signals import unwind_on_termination
from scheduler.text import count_of, format_size, format_time, printable


@click.command(
    epilog="\b\nExamples:\n  backupd backup\n  backupd backup --dry-run\n  backupd backup --device usb-a\n"
    "  backupd backup --hold 30d --reason 'before the upgrade'"
)
@click.option(
    "--device",
    metavar="NAME",
    shell_complete=complete_device,
    help="Back up onto this device, whatever the policy would choose.",
)
@click.option("--allow-empty", is_flag=True, help="Go on although a source is empty, or a glob matches less.")
@click.option(
    "--hold", "hold_s", type=parse_duration, metavar="DURATION", help="Keep the new backup for so long."
)
@click.option("--reason", type=reason_type, metavar="TEXT", help="With --hold: shown by `list`.")
@click.option("--make-room", is_flag=True, help="On a full device, drop as many old backups as it takes.")
@click.option(
    "--dry-run", is_flag=True, help="Say what would be stored, left out and dropped; change nothing."
)
@json_option
def command(
    device: str | None,
    allow_empty: bool,
    hold_s: float | None,
    reason: str | None,
    make_room: bool,
    dry_run: bool,
    as_json: bool,
) -> None:
    """Make one backup now.

    It works with or without a daemon, and waits for a backup that is running. Sooner than
    min_interval after the last one, it displaces no backup that is older than that.
    """
    if reason is not None and hold_s is None:
        raise UsageError("--reason goes with --hold")
    job = load_job()
    now = job.clock()
    hold = None if hold_s is None else checked_hold(reason or NO_REASON, now + hold_s, now)
    unwind_on_termination()
    request = Request(device, allow_empty=allow_empty, make_room=make_room, hold=hold)
    if dry_run:
        _show_preview(job, request, as_json)
        return
    with monitored(job, print_warning) as monitor:
        run = _back_up(job, request, monitor)
    if as_json:
        print_json(to_json(run))
    is_routine = run.succeeded and not run.degraded  # Cron would mail such warnings every night.
    for warning in () if is_routine and verbosity().is_quiet else run.warnings:
        print_warning(warning)
    if not run.succeeded:
        raise BackupdError(run.error, run.hint)
    if not as_json:
        _print_run(run, hold)


def _show_preview(job: Job, request: Request, as_json: bool) -> None:
    from scheduler.backup.preview import preview_backup
    from scheduler.cli.preview_text import print_preview

    with progress_bar() as report:
        preview = preview_backup(job, request, report)
    if as_json:
        print_json(to_json(preview))
    else:
        print_preview(preview)
    for warning in preview.warnings:
        print_warning(warning)
    if preview.error:
        raise BackupdError(f"the backup would be refused: {preview.error}", preview.hint)


def _print_run(run: Run, hold: Hold | None) -> None:
    click.echo(
        f"backed up {count_of(run.entries, 'entry', 'entries')} onto {printable(run.device or '')} "
        f"as {run.backup} in {(run.ended or 0) - run.started:.1f} s; "
        f"copied {count_of(run.copied_files, 'file')}, {format_size(run.copied_bytes)}"
    )
    print_wrapped(run.reason, "why this device: ")
    if displaced := [backup_id for backup_id in run.dropped if backup_id not in run.dropped_for_room]:
        print_wrapped(", ".join(displaced), "dropped: ")
    if run.dropped_for_room:
        print_wrapped(", ".join(run.dropped_for_room), "dropped to make room: ")
    if hold and hold.until:
        click.echo(f"held until {format_time(hold.until)}")


def _back_up(job: Job, request: Request, monitor: Monitor) -> Run:
    tell_start_once = cache(monitor.backup_began)

    def report(label: str, done: float, total: float | None) -> None:
        tell_start_once()
        show_progress(label, done, total)

    try:
        with failure_hooks_on_error(job), job.writing(tell_of_wait), progress_bar() as show_progress:
            run = run_backup(job, request, report)
    except Exception as error:
        if not isinstance(error, UsageError | Busy):  # A slip at the keyboard should page nobody.
            monitor.backup_crashed(describe_failure(error))
        raise
    assert run is not None
    monitor.backup_ended(run)
    outlook_of(job)  # This is cheap while the policy is loaded, and it spares `status` the loading.
    return run
