import os

import click

from scheduler.cli.completing import complete_device
from scheduler.cli.output import json_option, print_json, print_warning
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import from_options, reader_job, typed_moment
from scheduler.devices.transports.rsync_output import TransferError
from scheduler.errors import BackupdError, UsageError
from scheduler.formats.marker import Damaged
from scheduler.restore.choice import Choice, choose_backup
from scheduler.restore.restore import Order, Restored, restore
from scheduler.system.pulse import Stalled
from scheduler.system.signals import unwind_on_termination
from scheduler.text import count_of, format_duration, format_size, format_time, iso_time, printable


@click.command(
    epilog="\b\nExamples:\n  backupd restore --to /tmp/back /home/ann/thesis.tex\n"
    '  backupd restore --to /mnt/new --before "10 days ago"\n'
    "  backupd restore --to /mnt/new --from /mnt/usb/backup"
)
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@click.option("--to", "target", required=True, metavar="DIR", help="Files go to DIR/<their absolute path>.")
@click.option(
    "--device",
    metavar="NAME",
    shell_complete=complete_device,
    help="Restore this device's backup. Default: the newest.",
)
@click.option("--before", metavar="TIME", help="Restore the newest backup that ended before then.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist. Nothing is ever deleted.")
@click.option("--dry-run", is_flag=True, help="Say what would be restored, and write nothing.")
@from_options
@json_option
def command(
    paths: tuple[str, ...],
    target: str,
    device: str | None,
    before: str | None,
    overwrite: bool,
    dry_run: bool,
    as_json: bool,
    **place: str | None,
) -> None:
    """Restore a backup, or some paths, checking every file."""
    if device is not None and before is not None:
        raise UsageError("give --device or --before, not both")
    if not target:
        raise UsageError("--to is empty", hint="for the current directory, write --to .")
    job = reader_job(**place)
    unwind_on_termination()
    moment = typed_moment("--before", before, job.clock())
    choice = choose_backup(job, device, moment)
    order = Order(os.path.abspath(target), paths, overwrite, dry_run)
    try:
        with progress_bar() as report:
            result = restore(job, choice.chosen.device, order, report)
    except (TransferError, Damaged, Stalled) as error:
        raise BackupdError(
            str(error), "; ".join(filter(None, (error.hint, choice.fallback_hint())))
        ) from error
    if as_json:
        print_json(_result_json(choice, order, result, moment, job.clock()))
    else:
        _print_result(choice, order, result, moment, job.clock())
    if choice.chosen.is_damaged and not result.damage.count:
        print_warning(f"this backup is known to have damaged files; {choice.fallback_hint()}")
    for warning in (*choice.warnings, *result.warnings):
        print_warning(warning)
    if result.damage.count:
        raise BackupdError(f"all was restored but {result.damage.summary()}", choice.fallback_hint())


def _print_result(choice: Choice, order: Order, result: Restored, moment: float | None, now: float) -> None:
    started = result.backup.stamp.started
    verb = "would restore" if order.dry_run else "restored"
    what = f"{count_of(result.files - result.damage.count, 'file')}, {format_size(result.size)},"
    replacing = f", overwriting {result.overwritten:,}" if result.overwritten else ""
    click.echo(printable(f"{verb} {what} from {choice.chosen} to {order.target}{replacing}"))
    lost = f"not in this backup: what changed in the {format_duration(now - started)} since"
    if moment is not None and moment < now:
        lost += f", of which {format_duration(moment - started)} lie before {format_time(moment)}"
    click.echo(lost)


def _result_json(
    choice: Choice, order: Order, result: Restored, moment: float | None, now: float
) -> dict[str, object]:
    started = result.backup.stamp.started
    return {
        "device": choice.chosen.device.name,
        "backup_time": iso_time(started),
        "target": order.target,
        "dry_run": order.dry_run,
        "entries": result.entries,
        "files": result.files,
        "size_bytes": result.size,
        "overwritten": result.overwritten,
        "total_loss_s": now - started,
        "avoidable_loss_s": None if moment is None else min(moment, now) - started,
        "damaged": [os.fsdecode(path) for path, _ in result.damage.listed],
        "next_candidate": choice.fallback.device.name if choice.fallback else None,
        "warnings": [*choice.warnings, *result.warnings],
    }
