import os
import shutil
import sys
import tempfile
from typing import Any

import click

from scheduler.cli.output import print_aside, print_warning
from scheduler.cli.reading import (
    as_in_sources,
    backup_options,
    from_options,
    latest_moment,
    moment_options,
    named_backup,
    reader_job,
)
from scheduler.errors import BackupdError
from scheduler.restore.catalog import manifest_of
from scheduler.restore.choice import choose_backup
from scheduler.restore.restore import Order, restore
from scheduler.restore.selection import look_up, stored_paths
from scheduler.system.files import remove_entry
from scheduler.system.signals import unwind_on_termination
from scheduler.text import printable


@click.command(epilog="\b\nExamples:\n  backupd cat --on tuesday notes.txt\n  backupd cat /etc/fstab | less")
@click.argument("path")
@backup_options
@moment_options
@from_options
def command(
    path: str, device: str | None, backup: str | None, before: str | None, day: str | None, **place: Any
) -> None:
    """Print a file, from the newest backup that has it.

    It is checked before any of it is printed, so $TMPDIR or /var/tmp needs room for it.
    """
    job, name = reader_job(**place), named_backup(device, backup)
    unwind_on_termination()
    (wanted,) = stored_paths(as_in_sources(job, [path]))
    choice = choose_backup(job, name, latest_moment(name, before, day, job.clock()), holding=[wanted])
    entries = look_up(manifest_of(job, choice.chosen), [wanted])
    if not wanted or not all(entry.stat.is_file for entry in entries):
        raise BackupdError(
            f"{printable(wanted or b'/')} is not a regular file", "`backupd ls` shows what it is"
        )
    scratch = tempfile.mkdtemp(prefix="backupd-cat-", dir=os.environ.get("TMPDIR") or "/var/tmp")
    try:
        order = Order(scratch, [os.fsdecode(wanted)], backup_id=choice.chosen.backup.id)
        result = restore(job, choice.chosen.device, order)
        if result.damage.count:
            raise BackupdError(result.damage.summary(), choice.after_damage(job).fallback_hint())
        if result.refused:
            raise BackupdError(f"cannot copy it to {os.path.dirname(scratch)}: {result.refused[0].cause}")
        for warning in choice.warnings:
            print_warning(warning)
        print_aside(f"from {choice.chosen}")
        os.chmod(copy := os.fsencode(scratch) + wanted, 0o400)
        with open(copy, "rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
    finally:
        remove_entry(os.fsencode(scratch))
