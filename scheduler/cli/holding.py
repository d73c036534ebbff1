"""What `hold` and `backup --hold` share."""

from scheduler.errors import UsageError
from scheduler.formats.marker import Hold

NO_REASON = "no reason given"
_CENTURY_S = 100 * 365 * 86400
_LONGEST_REASON = 1000


def reason_type(text: str) -> str:
    """The reasons of all holds must fit into the device's marker."""
    if len(text) > _LONGEST_REASON:
        raise ValueError(f"it is longer than {_LONGEST_REASON:,} characters")
    return text


def checked_hold(reason: str, end: float | None, now: float) -> Hold:
    if end is not None and not now < end < now + _CENTURY_S:
        raise UsageError("the hold must end in the future, within a century")
    return Hold(reason, end)
