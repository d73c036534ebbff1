"""When a schedule window is open, through changes of daylight saving time."""

from collections.abc import Iterator
from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from policies.model import PolicyError, Window

_MINUTES_PER_DAY = 24 * 60
_CLOSING_MARGIN_S = 300.0  # Plan this far from the end, so that waking late does not miss the window.
_SEARCH_DAYS = 16  # Two weeks and a bit: a weekly window can vanish once, in the hour that spring skips.


def load_zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise PolicyError(f'unknown time zone "{name}"', 'use a name such as "Europe/Berlin"') from error


class OpeningHours:
    def __init__(self, window: Window) -> None:
        if not window.weekdays or not window.weekdays <= set(range(7)):
            raise PolicyError("the schedule window has no valid weekday", "name at least one, such as mon")
        if not all(0 <= minute <= _MINUTES_PER_DAY for minute in (window.start_minute, window.end_minute)):
            raise PolicyError("the schedule window must start and end between 00:00 and 24:00")
        self._window = window
        self._zone = load_zone(window.time_zone)
        self._minutes = (window.end_minute - window.start_minute) % _MINUTES_PER_DAY or _MINUTES_PER_DAY

    def next_open(self, time: float) -> float:
        """This time if the window is open, else its next opening."""
        return next(
            max(start, time) for start, end in self._openings(time, range(-2, _SEARCH_DAYS)) if time < end
        )

    def place(self, wanted: float, earliest: float, latest: float) -> float:
        """An open moment near `wanted`. It is never before `earliest`, and by `latest` if possible."""
        later = self.next_open(wanted)
        if self.next_open(later + _CLOSING_MARGIN_S) == later + _CLOSING_MARGIN_S and later <= latest:
            return later
        if wanted < later <= latest:
            return later
        earlier = self._openings(wanted, range(0, -_SEARCH_DAYS, -1))
        start, end = next((start, end) for start, end in earlier if start <= wanted)
        sooner = min(wanted, max(start, end - _CLOSING_MARGIN_S))
        return sooner if sooner >= earliest else later

    def _openings(self, time: float, days: range) -> Iterator[tuple[float, float]]:
        """The start and end of the window on these days, counted from the day of `time`."""
        midnight = datetime.fromtimestamp(time, self._zone).replace(hour=0, minute=0, second=0, microsecond=0)
        for offset in days:
            day = midnight + timedelta(days=offset)
            if day.weekday() not in self._window.weekdays:
                continue
            # Sums of aware datetimes follow the wall clock, which is what a window means.
            opening = day + timedelta(minutes=self._window.start_minute)
            start, end = opening.timestamp(), (opening + timedelta(minutes=self._minutes)).timestamp()
            # A start in the hour that spring skips moves forward, perhaps past the end.
            yield start, end if end > start else start + 60 * self._minutes
