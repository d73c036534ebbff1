"""What commands print: JSON, tables, messages and colour. Light enough for `status`.

Lines are fitted to a terminal, or to $COLUMNS. In a pipe or a log, a row or a message stays on one line.
"""

import json
import os
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TextIO

import click

from scheduler.cli.folding import fill, fold, visible_length
from scheduler.text import printable

_NARROWEST_COLUMN = 24

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@dataclass
class Verbosity:
    is_quiet: bool = False
    is_verbose: bool = False
    has_shown_trouble: bool = False  # Standard output has a warning in it, which -q must not hide.


def verbosity() -> Verbosity:
    """That of the command that is running."""
    context = click.get_current_context(silent=True)
    found: Verbosity = context.meta.setdefault("verbosity", Verbosity()) if context else Verbosity()
    return found


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def styled(text: str, colour: str) -> str:
    """Colour for standard output; click drops it unless that is a terminal. All but green mean trouble."""
    verbosity().has_shown_trouble |= colour != "green"
    return _coloured(text, colour)


def print_message(text: str, err: bool = False) -> None:
    click.echo(fitted(printable(text), sys.stderr if err else sys.stdout), err=err)


def print_warning(message: str) -> None:
    click.echo(fitted(f"{_coloured('warning', 'yellow')}: {printable(message)}", sys.stderr), err=True)


def print_aside(text: str) -> None:
    """A remark on standard error, beside a command's answer. -q leaves it out."""
    if not verbosity().is_quiet:
        print_message(text, err=True)


def print_detail(text: str) -> None:
    """A remark on standard error, for -v alone."""
    if verbosity().is_verbose:
        print_message(text, err=True)


def print_wrapped(text: str, prefix: str = "", indent: int = 2) -> None:
    """A paragraph that is filled to the terminal's width, in a pipe too."""
    first, *rest = fill(printable(text), line_width() - visible_length(prefix), line_width() - indent)
    click.echo("\n".join([prefix + first, *(" " * indent + line for line in rest)]))


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[int] = (), wraps: bool = True
) -> None:
    """Aligned columns that are never cut. `right` lists those that hold numbers.

    What would pass the terminal's edge goes below its row. The last column is broken up only if it `wraps`.
    """
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = dict(enumerate(max(map(len, column)) for column in zip(*lines, strict=True)))
    last, moved = len(header) - 1, []
    edge = line_width() if is_narrow(sys.stdout) else sys.maxsize
    last_width = widths.pop(last)
    while (start := sum(widths.values()) + 2 * len(widths)) + len(header[last]) > edge and widths:
        moved.append(widest := max(widths, key=widths.__getitem__))
        del widths[widest]
    for line in lines:
        cells = [(str.rjust if i in right else str.ljust)(line[i], width) for i, width in widths.items()]
        if last in right:
            line[last] = line[last].rjust(last_width)
        end, *below = _last_cell(line[last], start, edge, wraps)
        if line is not lines[0]:
            below += (f"  {header[i].lower()}: {line[i]}" for i in sorted(moved) if line[i])
        click.echo("\n".join(["  ".join([*cells, end]).rstrip(), *below]))


def _last_cell(text: str, start: int, edge: int, wraps: bool) -> list[str]:
    """What ends the row, and then the lines below it."""
    room = edge - start
    if len(text) <= room:
        return [text]
    if not wraps:
        return ["", f"  {text}"]
    first, *rest = parts = fill(text, room, room)
    if room >= _NARROWEST_COLUMN and max(map(len, parts)) <= room:
        return [first, *(" " * start + part for part in rest)]
    return ["", *(f"  {part}" for part in fill(text, edge - 2, edge - 2))]


def fitted(line: str, stream: TextIO) -> str:
    return fold(line, line_width()) if is_narrow(stream) else line


def is_narrow(stream: TextIO) -> bool:
    return stream.isatty() or "COLUMNS" in os.environ


def line_width() -> int:
    return shutil.get_terminal_size().columns


def _coloured(text: str, colour: str) -> str:
    return text if os.environ.get("NO_COLOR") else click.style(text, fg=colour, bold=True)
