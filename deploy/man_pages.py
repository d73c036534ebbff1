"""Writes a man page for backupd and for each command, from their --help.

Usage: python deploy/man_pages.py DIR    The pages go to DIR/man1. This Python must have backupd.

click-man is not used because it leaves out the examples, and finds no command in a group that loads lazily.
"""

import sys
import textwrap
from collections.abc import Iterable
from datetime import date
from importlib.metadata import version
from pathlib import Path

import click

from scheduler.cli.main import cli

# Without these, roff would take a character for markup, or typeset one that a shell does not understand.
_ESCAPES = str.maketrans(
    {"\\": r"\e", "-": r"\-", "'": r"\(aq", '"': r"\(dq", "`": r"\(ga", "~": r"\(ti", "^": r"\(ha"}
)


def escape(line: str) -> str:
    """The leading mark has no width. It keeps a line that starts with a dot from being a request."""
    return r"\&" + "".join(
        character if character.isascii() else rf"\[u{ord(character):04X}]"
        for character in line.translate(_ESCAPES)
    )


class RoffFormatter(click.HelpFormatter):
    """Takes the calls with which click lays out --help, and writes roff."""

    def write_lines(self, *lines: str) -> None:
        self.write("".join(f"{line}\n" for line in lines))

    def write_heading(self, heading: str) -> None:
        self.write_lines(f".SH {escape(heading.upper())}")

    def write_paragraph(self) -> None:
        """Each paragraph opens with its own request, so nothing goes between them."""

    def write_usage(self, prog: str, args: str = "", prefix: str | None = None) -> None:
        self.write_heading("Synopsis")
        self.write_lines(f".B {escape(prog)}", escape(args))
        self.write_heading("Description")

    def write_text(self, text: str) -> None:
        for paragraph in text.split("\n\n"):
            first, *rest = paragraph.splitlines() or [""]
            if first.strip() != "\b":  # This is click's mark for lines that must stay as they are.
                self.write_lines(".PP", escape(" ".join(paragraph.split())))
                continue
            if rest and rest[0].endswith(":"):
                self.write_heading(rest.pop(0).removesuffix(":"))
            lines = textwrap.dedent("\n".join(rest)).splitlines()
            self.write_lines(".PP", ".nf", *map(escape, lines), ".fi")

    def write_dl(self, rows: Iterable[tuple[str, str]], col_max: int = 30, col_spacing: int = 2) -> None:
        for term, meaning in rows:
            self.write_lines(".TP", rf"\fB{escape(term.strip())}\fR", escape(" ".join(meaning.split())))


def page_name(context: click.Context) -> str:
    return context.command_path.replace(" ", "-")


def render(context: click.Context, related: Iterable[click.Context]) -> str:
    page, name = RoffFormatter(), page_name(context)
    page.write_lines(
        f'.TH {name.upper()} 1 {date.today()} "backupd {version("backupd")}"',
        ".nh",  # A hyphen at the end of a line would look like part of a flag or a path.
        ".ad l",
        ".SH NAME",
        rf"{name} \- {escape(context.command.get_short_help_str(200))}",
    )
    context.command.format_help(context, page)
    page.write_heading("See also")
    page.write_lines(",\n".join(f".BR {escape(page_name(other))} (1)" for other in related))
    return page.getvalue()


def write_pages(directory: Path) -> None:
    top = click.Context(cli, info_name="backupd", **cli.context_settings)
    commands = [
        click.Context(command, parent=top, info_name=name, **command.context_settings)
        for name in cli.list_commands(top)
        if (command := cli.get_command(top, name)) and not command.hidden
    ]
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "backupd.1").write_text(render(top, commands))
    for context in commands:
        (directory / f"{page_name(context)}.1").write_text(render(context, [top]))


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    write_pages(Path(sys.argv[1], "man1"))
