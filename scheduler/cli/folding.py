"""Breaks text into lines, but never inside something that the reader may want to copy."""

import re
from collections.abc import Iterable

import click

_FIRM_HYPHEN = "\N{NON-BREAKING HYPHEN}"
_COLOURED = r"\x1b\[[0-9;]*m"
_COMMAND = r"`[^`]*`"
_MOMENT = r"\d{4}-\d\d-\d\d \d\d:\d\d"
_SIZE = r"\d [kMGT]?B\b"
# A space belongs to a path if one of the next words goes on with a slash, or ends in an extension.
_PATH = r"/[^\s`]*(?:(?<![,;:.])(?: [^\s/,;:`]+){0,3}? [^\s/`,;:]+(?:/|\.[A-Za-z])[^\s`]*)*"
_WORD = re.compile(rf"\s*(?:{_COMMAND}|{_MOMENT}|{_SIZE}|{_PATH}|\S)+")


def fill(text: str, first_width: int, width: int) -> list[str]:
    """What is too long for any line gets one to itself."""
    lines = [""]
    for word in _WORD.findall(text):
        if lines[-1] and visible_length(lines[-1] + word) > (first_width if len(lines) == 1 else width):
            lines.append(word.lstrip())
        else:
            lines[-1] += word
    return lines


def fold(line: str, width: int) -> str:
    """Later lines are indented. A line that is a command stays whole."""
    if visible_length(line) <= width or line.lstrip().startswith("backupd "):
        return line
    indent = " " * (len(line) - len(line.lstrip(" ")) + 2)
    return f"\n{indent}".join(fill(line, width, width - len(indent)))


class HelpFormatter(click.HelpFormatter):
    """click breaks lines at hyphens, which would split flags and file names."""

    def write_text(self, text: str) -> None:
        super().write_text(text.replace("-", _FIRM_HYPHEN))

    def write_dl(self, rows: Iterable[tuple[str, str]], col_max: int = 30, col_spacing: int = 2) -> None:
        super().write_dl(
            [(term, text.replace("-", _FIRM_HYPHEN)) for term, text in rows], col_max, col_spacing
        )

    def getvalue(self) -> str:
        return super().getvalue().replace(_FIRM_HYPHEN, "-")


def visible_length(text: str) -> int:
    return len(re.sub(_COLOURED, "", text))
