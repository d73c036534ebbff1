"""What `backup --dry-run` prints."""

from collections import defaultdict

import click

from scheduler.backup.preview import LeftOut, Preview
from scheduler.cli.output import print_wrapped
from scheduler.text import count_of, format_size, printable

_MOST_SHOWN = 10


def print_preview(preview: Preview) -> None:
    sources, to_copy = preview.sources, preview.to_copy
    click.echo(f"would store {_amount(sum(one.files for one in sources), sum(one.size for one in sources))}")
    for source in sources:
        click.echo(f"  {printable(source.path)}: {_amount(source.files, source.size)}")
    click.echo(f"would copy about {_amount(len(to_copy), sum(file.size for file in to_copy))}")
    _print_some([f"{format_size(file.size):>8}  {printable(file.path)}" for file in to_copy])
    by_cause: dict[str, list[LeftOut]] = defaultdict(list)
    for omission in preview.left_out:
        by_cause[omission.rule if omission.key == "own" else f"{omission.key}: {omission.rule}"].append(
            omission
        )
    for cause, group in sorted(by_cause.items()):
        print_wrapped(f"would leave out {count_of(len(group), 'path')} ({cause})")
        _print_some(
            [printable(one.path) + (f" ({format_size(one.size)})" if one.size else "") for one in group]
        )
    if preview.device and not preview.error:
        print_wrapped(f"would go onto {preview.device}: {preview.reason}")
        print_wrapped(f"would drop {', '.join(preview.drops) or 'no backup'}")


def _amount(files: int, size: int) -> str:
    return f"{count_of(files, 'file')}, {format_size(size)}"


def _print_some(lines: list[str]) -> None:
    for line in lines[:_MOST_SHOWN]:
        click.echo(f"  {line}")
    if len(lines) > _MOST_SHOWN:
        click.echo(f"  and {len(lines) - _MOST_SHOWN:,} more, which --json lists")
