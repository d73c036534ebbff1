from typing import Any

import click

from scheduler.cli.output import json_option, print_json, print_table
from scheduler.cli.reading import from_options, job_to_describe
from scheduler.job import Job
from scheduler.journal import recent_runs
from scheduler.monitoring.status import to_json
from scheduler.state.records import Run
from scheduler.text import count_of, format_duration, format_minute, format_size


@click.command(epilog="\b\nExample:\n  backupd history --limit 100 --json")
@click.option(
    "-n", "--limit", type=click.IntRange(1, 1_000_000), metavar="N", help="Default: 30, or all with --json."
)
@from_options
@json_option
def command(limit: int | None, as_json: bool, **place: Any) -> None:
    """List past runs, failures included, oldest first.

    With --from, only the runs whose backups are still there are known, and not how much they copied.
    """
    job, limit = job_to_describe(**place), limit or (1_000_000 if as_json else 30)
    runs = (_runs_on_devices(job)[:limit] if job.is_without_config else recent_runs(job, limit))[::-1]
    marked = {backup.id for backup in job.inventory().backups() if backup.infection}
    if as_json:
        unknown = dict.fromkeys(("copied_files", "copied_bytes") if job.is_without_config else ())
        print_json({"runs": [to_json(run) | unknown | {"infected": run.backup in marked} for run in runs]})
    elif runs:
        rows = [_row(run, run.backup in marked, not job.is_without_config) for run in runs]
        print_table(["STARTED", "KIND", "DEVICE", "OUTCOME", "TOOK", "DETAILS"], rows, right=(4,))
    else:
        click.echo("no runs yet")


def _runs_on_devices(job: Job) -> list[Run]:
    return [
        Run(
            "backup",
            one.stamp.started,
            device.name,
            outcome="ok",
            ended=one.stamp.ended,
            entries=one.entries,
            backup=one.id,
        )
        for device, one in job.backups()
    ]


def _row(run: Run, is_infected: bool, knows_amounts: bool) -> list[str]:
    took = "" if run.ended is None else format_duration(run.ended - run.started)
    details = [run.error] if run.error else []
    if run.succeeded and run.kind == "backup":
        made = (run.backup or "") + " (INFECTED)" * is_infected
        copied = f"copied {count_of(run.copied_files, 'file')}, {format_size(run.copied_bytes)}"
        details.append(": ".join(filter(None, (made, copied * knows_amounts))))
    if run.dropped:
        details.append(
            f"dropped {', '.join(run.dropped)}" + " for room" * (run.dropped == run.dropped_for_room)
        )
    return [
        format_minute(run.started),
        run.kind,
        run.device or "",
        run.outcome,
        took,
        "; ".join([*details, *run.warnings]),
    ]
