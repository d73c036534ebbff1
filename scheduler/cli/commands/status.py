from typing import Any

import click

from scheduler.cli.output import json_option, print_json
from scheduler.cli.reading import from_options, job_to_describe
from scheduler.cli.status_text import print_status
from scheduler.errors import BackupdError
from scheduler.monitoring.health import HEALTH_CODES
from scheduler.monitoring.status import build_status, to_json
from scheduler.text import printable


@click.command(epilog="\b\nExamples:\n  backupd status\n  backupd status --check")
@click.option(
    "--check", is_flag=True, help="Print one line, and exit 0 (OK), 1 (WARNING), 2 (CRITICAL) or 3 (UNKNOWN)."
)
@from_options
@json_option
def command(check: bool, as_json: bool, **place: Any) -> None:
    """Show the health, the backups and the next decision.

    Without --from it reads the state alone, and never waits for a backup or wakes a disk.
    """
    if check:
        raise SystemExit(_check(as_json, place))
    job = job_to_describe(**place)
    if as_json:
        print_json(to_json(build_status(job)))
    else:
        print_status(build_status(job), job.usual_interval_s)


def _check(as_json: bool, place: dict[str, Any]) -> int:
    try:
        status = build_status(job_to_describe(**place))
        health, summary = status.health, status.summary
    except (BackupdError, ValueError, OSError) as error:
        status, health, summary = None, "unknown", str(error)
    if as_json:
        print_json(to_json(status) if status else {"health": health, "summary": summary})
    else:
        # To Nagios, a bar begins the performance data.
        click.echo(f"BACKUPD {health.upper()} - {printable(summary).replace('|', '¦')}")
    return HEALTH_CODES[health]
