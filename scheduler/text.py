"""Values as people and programs read them."""

import os
from datetime import UTC, datetime
from itertools import pairwise

_DURATION_UNITS = (("y", 365 * 86400), ("d", 86400), ("h", 3600), ("m", 60), ("s", 1))


def printable(text: str | bytes) -> str:
    """Escape whatever could break a line, steer a terminal or fail to encode."""
    decoded = os.fsdecode(text)
    return decoded if decoded.isprintable() else "".join(map(_escape, decoded))


def _escape(character: str) -> str:
    if character.isprintable():
        return character
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def format_duration(seconds: float) -> str:
    """The two largest units, such as `3d 4h`."""
    remaining = round(abs(seconds))
    for (unit, size), (next_unit, next_size) in pairwise(_DURATION_UNITS):
        if remaining >= size:
            rest = remaining % size // next_size
            return f"{remaining // size}{unit}" + (f" {rest}{next_unit}" if rest else "")
    return f"{remaining}s"


def format_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.0f} {unit}" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:.1f} TB"


def format_time(timestamp: float) -> str:
    """Local time, for people."""
    return datetime.fromtimestamp(timestamp).strftime("%Y-%m-%d %H:%M:%S")


def format_minute(timestamp: float, weekday: bool = False) -> str:
    """Local time without the seconds, for tables."""
    return datetime.fromtimestamp(timestamp).strftime("%a " * weekday + "%Y-%m-%d %H:%M")


def iso_time(timestamp: float | None) -> str | None:
    """ISO 8601 in UTC, for programs."""
    if timestamp is None:
        return None
    return datetime.fromtimestamp(timestamp, UTC).isoformat(timespec="microseconds")


def count_of(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
