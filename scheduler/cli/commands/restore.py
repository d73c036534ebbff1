import os
import stat
from typing import Any

import click

from scheduler.cli.output import json_option, print_json, print_message, print_warning
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import (
    as_in_sources,
    backup_options,
    from_options,
    latest_moment,
    moment_options,
    named_backup,
    reader_job,
)
from scheduler.errors import BackupdError, TransferError, UsageError
from scheduler.formats.marker import Damaged
from scheduler.restore.choice import Choice, choose_backup
from scheduler.restore.restore import Order, Restored, restore
from scheduler.restore.selection import stored_paths
from scheduler.system.signals import unwind_on_termination
from scheduler.system.watchdog import Stalled
from scheduler.text import count_of, format_duration, format_size, format_time, iso_time, printable


@click.command(
    epilog="\b\nExamples:\n  backupd restore --in-place ~/photos/2025\n"
    "  backupd restore --to /tmp/back --on tuesday /home/ann/thesis.tex\n"
    '  backupd restore --to /mnt/new --before "10 days ago"\n'
    "  backupd restore --to /mnt/new --from /mnt/usb/backup --backup 7kq2mx"
)
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@click.option("--to", "target", metavar="DIR", help="Files go to DIR/<their absolute path>.")
@click.option("--in-place", is_flag=True, help="Put back what differs, from the newest backup that has PATH.")
@backup_options
@moment_options
@click.option("--overwrite", is_flag=True, help="Replace files that exist. Nothing is ever deleted.")
@click.option("--numeric-owners", is_flag=True, help="Keep the numbers of users and groups, not their names.")
@click.option("--dry-run", is_flag=True, help="List what would be restored, and write nothing.")
@from_options
@json_option
def command(
    paths: tuple[str, ...],
    target: str | None,
    in_place: bool,
    device: str | None,
    backup: str | None,
    before: str | None,
    day: str | None,
    overwrite: bool,
    numeric_owners: bool,
    dry_run: bool,
    as_json: bool,
    **place: Any,
) -> None:
    """Restore a backup, or some paths, checking every file.

    PATH may be relative. Give --in-place to put it back where it was, or --to for a copy elsewhere.
    """
    name, top = named_backup(device, backup), _checked_target(target, in_place, paths)
    job = reader_job(**place)
    unwind_on_termination()
    moment, wanted = latest_moment(name, before, day, job.clock()), as_in_sources(job, paths)
    choice = choose_backup(job, name, moment, holding=stored_paths(wanted) if in_place else ())
    for warning in choice.warnings:  # They come first, while there is still time to interrupt.
        print_warning(warning)
    order = Order(
        top,
        wanted,
        overwrite,
        dry_run,
        backup_id=choice.chosen.backup.id,
        numeric_owners=numeric_owners,
        only_differences=in_place,
    )
    try:
        with progress_bar() as report:
            result = restore(job, choice.chosen.device, order, report)
    except (TransferError, Damaged, Stalled) as error:
        raise BackupdError(
            str(error), "; ".join(filter(None, (error.hint, choice.fallback_hint())))
        ) from error
    if result.damage.count:
        choice = choice.after_damage(job)
    if as_json:
        print_json(_result_json(choice, order, result, moment, job.clock()))
    else:
        _print_result(choice, order, result, moment, job.clock())
    if choice.chosen.is_damaged and not result.damage.count:
        print_warning(f"this backup is known to have damaged files; {choice.fallback_hint()}")
    for warning in result.warnings:
        print_warning(warning)
    _fail_if_incomplete(choice, order, result)


def _checked_target(target: str | None, in_place: bool, paths: tuple[str, ...]) -> str:
    if in_place == (target is not None):
        raise UsageError("give either --to DIR or --in-place")
    if in_place and not paths:
        raise UsageError("--in-place needs a path", hint="for all that the backup holds, give /")
    if target == "":
        raise UsageError("--to is empty", hint="for the current directory, write --to .")
    return os.path.abspath(target or "/")


def _fail_if_incomplete(choice: Choice, order: Order, result: Restored) -> None:
    top, gaps, hints = os.fsencode(order.target).rstrip(b"/"), [], []
    for path, problem in result.damage.listed:
        print_warning(f"left out {printable(top + path)}: damaged in the backup ({problem})")
    for path, kind, cause in result.refused:
        contents = " and all in it" if kind == stat.S_IFDIR else ""
        print_warning(f"left out {printable(top + path)}{contents}: {cause}")
    if result.damage.count:
        gaps.append(result.damage.summary())
        hints += [choice.fallback_hint(), "`backupd verify --repair` may be able to mend the backup"]
    if result.refused:
        gaps.append(f"{count_of(len(result.refused), 'entry', 'entries')} that the target cannot take")
        hints.append("for what the target cannot take, remove the cause or restore those paths elsewhere")
    if gaps:
        verb = "would be" if order.dry_run else "was"
        raise BackupdError(f"all {verb} restored but {', and '.join(gaps)}", "; ".join(hints))


def _print_result(choice: Choice, order: Order, result: Restored, moment: float | None, now: float) -> None:
    started = result.backup.stamp.started
    verb = "would restore" if order.dry_run else "restored"
    what = f"{count_of(result.files, 'file')}, {format_size(result.size)},"
    replacing = f", overwriting {result.overwritten:,}" if result.overwritten else ""
    for path, exists in result.planned:
        print(
            "overwrite" if exists else "create   ", printable(os.fsencode(order.target).rstrip(b"/") + path)
        )
    if (
        order.only_differences
        and result.identical
        and not (result.entries or result.refused or result.damage.count)
    ):
        print_message(f"nothing to restore: all is as in {choice.chosen}")
        print_message("for an older state add `--on DAY`; `backupd find --deleted NAME` finds what is gone")
        return
    if order.only_differences:
        same = f"; {result.identical:,} were identical" if result.identical else ""
        print_message(f"{verb} {what} in place from {choice.chosen}{replacing}{same}")
        return
    place = order.target.rstrip("/") + order.paths[0] if len(order.paths) == 1 else order.target
    print_message(f"{verb} {what} from {choice.chosen} to {place}{replacing}")
    lost = f"not in this backup: what changed in the {format_duration(now - started)} since"
    if moment is not None and moment < now:
        lost += f", of which {format_duration(moment - started)} lie before {format_time(moment)}"
    print_message(lost)


def _result_json(
    choice: Choice, order: Order, result: Restored, moment: float | None, now: float
) -> dict[str, object]:
    started = result.backup.stamp.started
    return {
        "device": choice.chosen.device.name,
        "backup": result.backup.id,
        "backup_time": iso_time(started),
        "infected": bool(choice.chosen.infection),
        "target": order.target,
        "dry_run": order.dry_run,
        "entries": result.entries,
        "files": result.files,
        "size_bytes": result.size,
        "overwritten": result.overwritten,
        "identical": result.identical,
        "planned": [{"path": os.fsdecode(path), "exists": exists} for path, exists in result.planned],
        "total_loss_s": now - started,
        "avoidable_loss_s": None if moment is None else min(moment, now) - started,
        "damaged": [os.fsdecode(path) for path, _ in result.damage.listed],
        "refused": [{"path": os.fsdecode(entry.path), "cause": entry.cause} for entry in result.refused],
        "next_candidate": choice.fallback.device.name if choice.fallback else None,
        "next_backup": choice.fallback.backup.id if choice.fallback else None,
        "warnings": [*choice.warnings, *result.warnings],
    }
