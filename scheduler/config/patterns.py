"""Patterns for `exclude` and `include`, as typed in the config or in a file of their own."""

import os
import re

from scheduler.config.locations import parse_path
from scheduler.config.problems import BadValue, quoted
from scheduler.config.trust import require_root_only
from scheduler.errors import BackupdError, UsageError
from scheduler.text import printable

MOST_PATTERNS = 2000
_LONGEST_PATTERN = 1024
_LARGEST_FILE = 1024 * 1024


def parse_pattern(text: str) -> str:
    if not text.strip("/ ") or "\0" in text or "\n" in text or len(text) > _LONGEST_PATTERN:
        raise BadValue(f"expected one pattern of up to {_LONGEST_PATTERN:,} characters, got {quoted(text)}")
    if text.startswith(("+ ", "- ", "!")):
        raise BadValue(
            f"{quoted(text)} is a filter rule", "write no +, - or !, and list exceptions under `include`"
        )
    if re.search(r"[,;\s]\*\.|\{[^{}]*,[^{}]*\}", text):
        raise BadValue(f"{quoted(text)} looks like several patterns", "make each an entry of a list")
    if {".", ".."} & set(text.split("/")) or "//" in text or re.match(r"\$HOME\b|\$\{", text):
        raise BadValue(f"{quoted(text)} can never match", "write the path in full, from /")
    if text.startswith("~/"):
        home = parse_path("~", "/").rstrip("/")
        has_wildcard = re.search(r"[*?\[]", home + text)
        return (re.sub(r"[*?\[\\]", r"\\\g<0>", home) if has_wildcard else home) + text[1:]
    return text


def read_pattern_file(path: str) -> list[str]:
    """One pattern a line. As for rsync, a line that starts with # or ; is a comment, and "- " may lead."""
    patterns = []
    for number, line in enumerate(_read(path).removeprefix(b"\xef\xbb\xbf").splitlines(), start=1):
        text = os.fsdecode(line.strip())
        if text and not text.startswith(("#", ";")):
            try:
                patterns.append(parse_pattern(text.removeprefix("- ")))
            except ValueError as error:
                raise BackupdError(f"{printable(path)}:{number}: {error}") from None
    if len(patterns) > MOST_PATTERNS:
        raise BackupdError(f"{printable(path)} holds more than {MOST_PATTERNS:,} patterns")
    return patterns


def _read(path: str) -> bytes:
    failure = f"cannot read the patterns in {printable(path)}"
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise BackupdError(f"{failure}: not a regular file")
        if os.geteuid() == 0:
            require_root_only(path)
        with open(path, "rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        hint = "put the file back, or take it out of `exclude_from`"
        raise BackupdError(f"{failure}: {error.strerror}", hint) from None
    except UsageError as error:
        hint = "whoever can change it can keep files out of the backups; keep it in /etc/backupd"
        raise BackupdError(str(error), hint) from None
    if len(content) > _LARGEST_FILE:
        raise BackupdError(f"{failure}: it is larger than 1 MiB")
    return content
