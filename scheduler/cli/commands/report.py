import sys
from typing import Any

import click

from scheduler.cli.output import json_option, print_json
from scheduler.cli.reading import from_options, job_to_describe
from scheduler.errors import UsageError
from scheduler.monitoring.report.page import gather_report, render_report
from scheduler.monitoring.status import to_json


@click.command(
    epilog="\b\nExamples:\n  backupd report --output backups.html\n  backupd report > backups.html"
)
@click.option(
    "-o", "--output", type=click.Path(dir_okay=False), metavar="FILE", help="Default: standard output."
)
@from_options
@json_option
def command(output: str | None, as_json: bool, **place: Any) -> None:
    """Write the status, plan and history as one HTML page.

    The page needs no other file, no network and no JavaScript. With --json, print its data instead.
    """
    if as_json and output:
        raise UsageError("--output is for the page, and --json prints to standard output")
    if not as_json and not output and sys.stdout.isatty():
        raise UsageError("the report is an HTML page", hint="name a file: `backupd report -o backups.html`")
    report = gather_report(job_to_describe(**place))
    if as_json:
        print_json(to_json(report))
        return
    page = render_report(report).encode()
    with click.open_file(output or "-", "wb") as file:
        file.write(page)
