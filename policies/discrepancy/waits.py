"""Tell the user how long the waits between backups will get."""

from policies.model import DAY_S, Settings
from policies.wording import span

YEAR_S = 365 * DAY_S


def typical_wait_s(k: int, history_age_s: float) -> float:
    """Under a good scheme, history grows about fourfold in k backups."""
    return float(history_age_s * (1 - 4 ** (-1 / k)))


def describe_waits(k: int, history_age_s: float, settings: Settings) -> str:
    in_one, in_five = (
        span(max(typical_wait_s(k, max(history_age_s, 0) + years * YEAR_S), settings.min_interval_s))
        for years in (1, 5)
    )
    growth = f"grow for ever: about {in_one} a year from now, and {in_five} in five years"
    if settings.max_interval_s is None:
        return f"the waits between backups {growth}; set schedule.max_interval to keep a fresh copy too"
    return f"one device holds a fresh copy; the waits between the backups that the others keep {growth}"
