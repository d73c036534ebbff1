"""Spans of time as they appear in a decision's reason."""

_UNITS = (("year", 365 * 86400), ("day", 86400), ("hour", 3600), ("minute", 60))


def span(seconds: float) -> str:
    """A rounded span in one unit, such as `36 hours` or `12 days`."""
    if seconds == 86400:
        return "1 day"
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), ("second", 1))
    count = round(seconds / size)
    return f"{count} {unit}{'' if count == 1 else 's'}"
