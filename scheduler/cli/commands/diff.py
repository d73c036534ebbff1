import os
from collections import Counter
from typing import Any

import click

from scheduler.cli.completing import complete_device_or_backup
from scheduler.cli.output import json_option, print_aside, print_json, print_warning
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import as_in_sources, from_options, reader_job
from scheduler.errors import UsageError
from scheduler.findings import Findings
from scheduler.restore.catalog import manifest_of
from scheduler.restore.changes import between_backups, since_backup
from scheduler.restore.choice import choose_to_list
from scheduler.restore.selection import stored_paths
from scheduler.system.watchdog import StallWatchdog
from scheduler.text import printable

_SIGNS = {"added": "+", "removed": "-", "modified": "M", "metadata": "m"}


@click.command(epilog="\b\nExamples:\n  backupd diff\n  backupd diff 7kq2mx nas --path /etc")
@click.argument("old", required=False, shell_complete=complete_device_or_backup)
@click.argument("new", required=False, shell_complete=complete_device_or_backup)
@click.option("--path", "paths", multiple=True, metavar="PATH", help="Only at or below this path.")
@from_options
@json_option
def command(old: str | None, new: str | None, paths: tuple[str, ...], as_json: bool, **place: Any) -> None:
    """Compare two backups, or one with the live sources.

    OLD and NEW are ids, or names of devices for their newest backups. OLD defaults to the newest that is
    not marked as infected, NEW to the live sources. Lines begin with + (added), - (removed),
    M (other content) or m (other mode, owner or time).
    """
    if place["places"] and new is None:
        raise UsageError(
            "with --from there are no live sources", "name two backups; `backupd list` shows them"
        )
    job, findings = reader_job(**place), Findings()
    wanted = stored_paths(as_in_sources(job, paths))
    choices = [choose_to_list(job, old), *([] if new is None else [choose_to_list(job, new)])]
    first, second = choices[0].chosen, None if new is None else choices[1].chosen
    manifest = manifest_of(job, first)
    if second:
        changes = between_backups(manifest, manifest_of(job, second), wanted)
    else:
        with progress_bar() as report:
            watchdog = StallWatchdog(job.config.stall_timeout_s, report)
            changes = since_backup(job, manifest, wanted, watchdog, findings)
    for warning in (*(warning for choice in choices for warning in choice.warnings), *findings.warnings()):
        print_warning(warning)
    if as_json:
        listed = [{"path": os.fsdecode(change.path), "change": change.kind} for change in changes]
        devices = {"old": first.device.name, "new": second.device.name if second else None}
        ids = {"old_backup": first.backup.id, "new_backup": second.backup.id if second else None}
        marks = {"old_infected": bool(first.infection), "new_infected": bool(second and second.infection)}
        print_json({**devices, **ids, **marks, "changes": listed})
        return
    for change in changes:
        print(_SIGNS[change.kind], printable(change.path))
    counts = ", ".join(
        f"{count:,} {kind}" for kind, count in Counter(change.kind for change in changes).items()
    )
    other = second.name if second else "the live sources"
    print_aside(f"from {first.name} to {other}: {counts or 'no differences'}")
