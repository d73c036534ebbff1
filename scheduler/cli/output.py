"""What commands print: JSON, tables and colour. Light enough for `status`."""

import json
import os
from collections.abc import Sequence

import click

from scheduler.text import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def styled(text: str, colour: str) -> str:
    """Colour for a terminal; click drops it elsewhere."""
    return text if os.environ.get("NO_COLOR") else click.style(text, fg=colour, bold=True)


def print_warning(message: str) -> None:
    click.echo(f"{styled('warning', 'yellow')}: {printable(message)}", err=True)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> None:
    """Aligned columns that are never cut or wrapped. `right` lists those that hold numbers."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [(str.rjust if i in right else str.ljust)(cell, widths[i]) for i, cell in enumerate(line)]
        click.echo("  ".join(cells).rstrip())
