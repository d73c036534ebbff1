"""Mistakes in a config: collecting them, and wording them without giving away a secret."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from scheduler.errors import UsageError
from scheduler.text import printable

_MOST_SHOWN = 50
_LONGEST_QUOTE = 200


class BadValue(ValueError):
    """One value is wrong. Its text holds the cause and the hint."""

    def __init__(self, cause: str, hint: str = "") -> None:
        super().__init__(f"{cause}; {hint}" if hint else cause)


class Problem(NamedTuple):
    line: int
    key: str  # A key such as "devices[1].path". It is empty for the file as a whole.
    message: str


class ConfigError(UsageError):
    """Every mistake found in a file, one a line."""

    def __init__(self, path: str, problems: Sequence[Problem]) -> None:
        self.problems = sorted(dict.fromkeys(problems), key=lambda problem: problem.line)
        lines = [
            printable(f"{path}:{line}: {key}: {message}" if key else f"{path}:{line}: {message}")
            for line, key, message in self.problems[:_MOST_SHOWN]
        ]
        if len(self.problems) > _MOST_SHOWN:
            lines.append(f"and {len(self.problems) - _MOST_SHOWN:,} more")
        if len(self.problems) > 1:
            lines.insert(0, f"the config has {len(self.problems):,} mistakes")
        super().__init__("\n".join(lines))


def quoted(text: str) -> str:
    """The user's text for a message. A URL may be a secret under the wrong key, so it stays out."""
    if "://" in text and not re.fullmatch(r"rsync://(?:[\w.-]+@)?[^@]*", text):
        return "a URL (not shown)"
    return f'"{printable(text[:_LONGEST_QUOTE])}{"..." if len(text) > _LONGEST_QUOTE else ""}"'


def suggestion(typed: str, choices: Sequence[str]) -> str:
    from difflib import get_close_matches

    close = get_close_matches(typed[:_LONGEST_QUOTE], choices, n=1)
    return f'did you mean "{close[0]}"?' if close else ""
