import click

from scheduler.cli.jobs import load_job
from scheduler.cli.output import json_option, print_json, print_table
from scheduler.journal import recent_runs
from scheduler.monitoring.status import to_json
from scheduler.state.records import Run
from scheduler.text import count_of, format_duration, format_size, format_time


@click.command(epilog="\b\nExample:\n  backupd history --limit 100 --json")
@click.option("-n", "--limit", type=click.IntRange(1, 1_000_000), help="Default: 30, or all with --json.")
@json_option
def command(limit: int | None, as_json: bool) -> None:
    """List past runs, failures included, oldest first."""
    runs = recent_runs(load_job(), limit or (1_000_000 if as_json else 30))[::-1]
    if as_json:
        print_json({"runs": to_json(runs)})
    elif runs:
        print_table(
            ["STARTED", "KIND", "DEVICE", "OUTCOME", "TOOK", "DETAILS"], list(map(_row, runs)), right=(4,)
        )
    else:
        click.echo("no runs yet")


def _row(run: Run) -> list[str]:
    took = "" if run.ended is None else format_duration(run.ended - run.started)
    details = [run.error] if run.error else []
    if run.succeeded and run.kind == "backup":
        details.append(f"copied {count_of(run.copied_files, 'file')}, {format_size(run.copied_bytes)}")
    return [
        format_time(run.started),
        run.kind,
        run.device or "",
        run.outcome,
        took,
        "; ".join([*details, *run.warnings]),
    ]
