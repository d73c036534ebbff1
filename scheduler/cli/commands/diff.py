import os
from collections import Counter

import click

from scheduler.backup.findings import Findings
from scheduler.cli.completing import complete_device
from scheduler.cli.output import json_option, print_json, print_warning
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import reader_job
from scheduler.restore.catalog import devices_with_backups, manifest_of_device
from scheduler.restore.changes import between_backups, since_backup
from scheduler.restore.selection import stored_paths
from scheduler.system.pulse import Pulse
from scheduler.text import printable

_SIGNS = {"added": "+", "removed": "-", "modified": "M", "metadata": "m"}


@click.command(epilog="\b\nExamples:\n  backupd diff\n  backupd diff usb-a nas --path /etc")
@click.argument("old", required=False, shell_complete=complete_device)
@click.argument("new", required=False, shell_complete=complete_device)
@click.option("--path", "paths", multiple=True, metavar="PATH", help="Only at or below this path.")
@json_option
def command(old: str | None, new: str | None, paths: tuple[str, ...], as_json: bool) -> None:
    """Compare two devices' backups, or one with the live sources.

    OLD defaults to the device with the newest backup, NEW to the live sources. Lines begin with
    + (added), - (removed), M (other content) or m (other mode, owner or time).
    """
    job, findings = reader_job(), Findings()
    first = job.device(old) if old is not None else devices_with_backups(job)[0]
    second = job.device(new) if new is not None else None
    manifest = manifest_of_device(job, first)
    if second:
        changes = between_backups(manifest, manifest_of_device(job, second), stored_paths(paths))
    else:
        with progress_bar() as report:
            pulse = Pulse(job.config.stall_timeout_s, report)
            changes = since_backup(job, manifest, stored_paths(paths), pulse, findings)
    for warning in findings.warnings():
        print_warning(warning)
    if as_json:
        listed = [{"path": os.fsdecode(change.path), "change": change.kind} for change in changes]
        print_json({"old": first.name, "new": second.name if second else None, "changes": listed})
        return
    for change in changes:
        print(_SIGNS[change.kind], printable(change.path))
    counts = ", ".join(f"{count:,} {kind}" for kind, count in Counter(it.kind for it in changes).items())
    other = second.name if second else "the live sources"
    click.echo(printable(f"from {first.name} to {other}: {counts or 'no differences'}"), err=True)
