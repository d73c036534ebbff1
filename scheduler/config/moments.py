"""Points in time as people type them."""

import re
from datetime import date, datetime, time, timedelta

from scheduler.config.problems import BadValue, quoted
from scheduler.config.values import parse_duration, parse_time_of_day, weekday_number

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DAYS_FROM_TODAY = {"": 0, "today": 0, "yesterday": -1, "tomorrow": 1}
_EXAMPLES = 'write it like "2026-03-01 14:00", "1 March 2026", "yesterday", "10 days ago" or "in 2 weeks"'
_TIME_OF_DAY = (
    r"(?:^|,? at |,? |(?<=[0-9])t)"
    r"(?P<time>[0-9]{1,2}:[0-9]{2}(?::[0-9]{2})?(?: ?[ap]m)?|[0-9]{1,2} ?[ap]m|noon)"
    r"(?: ?(?P<zone>z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?))?$"
)


def parse_moment(text: str, now: float) -> float:
    """Seconds since the epoch. Local time unless a zone is given; a bare date is the start of that day.

    Raises ValueError for text that is no moment, or could be two.
    """
    typed = " ".join(text.split())
    try:
        if typed and len(typed) < 100 and (moment := _parse(typed, now)) is not None:
            return moment
    except BadValue:
        raise
    except (ValueError, OverflowError) as error:
        raise BadValue(f"{quoted(text)} is not a valid time: {error}") from None
    raise BadValue(f"cannot read {quoted(text)} as a time", _EXAMPLES)


def parse_past_moment(text: str, now: float) -> float:
    """As `parse_moment`, but a bare weekday means the last one."""
    first, _, rest = text.strip().lower().partition(" ")
    is_bare = weekday_number(first.rstrip(",")) is not None and (
        not rest or re.match(_TIME_OF_DAY, " " + rest)
    )
    return parse_moment(f"last {text}" if is_bare else text, now)


def end_of_day(moment: float) -> float:
    return datetime.combine(date.fromtimestamp(moment) + timedelta(1), time()).timestamp()


def _parse(typed: str, now: float) -> float | None:
    words = typed.lower()
    if words == "now":
        return now
    if re.fullmatch(r"@[0-9]{1,11}(\.[0-9]+)?", words):
        return float(words[1:])
    if words.endswith(" ago"):
        return now - _span_s(typed[:-4])
    if words.startswith("in "):
        return now + _span_s(typed[3:])
    if re.fullmatch(r"[0-9]{4}-?[0-9]{2}-?[0-9]{2}[t ][0-9]{2}:?[0-9]{2}[0-9:.,]*(z|[+-][0-9:]+)?", words):
        return _timestamp(datetime.fromisoformat(words.upper()))
    clock = re.search(_TIME_OF_DAY, words)
    day = _parse_day(words[: clock.start()] if clock else words, date.fromtimestamp(now))
    if day is None:
        return None
    midnight = datetime(day.year, day.month, day.day)
    if clock is None:
        return midnight.timestamp()
    seconds = parse_time_of_day(clock["time"].replace("noon", "12:00"))
    if seconds is None:
        raise ValueError("there is no such time of day")
    zone = re.sub("z|utc|gmt", "Z", clock["zone"] or "")
    return _timestamp(datetime.fromisoformat((midnight + timedelta(seconds=seconds)).isoformat() + zone))


def _span_s(text: str) -> float:
    return parse_duration(re.sub(r"(?i)^(an?|one) ", "1 ", text))


def _timestamp(moment: datetime) -> float:
    if moment.tzinfo is None and moment.timestamp() != moment.replace(fold=1).timestamp():
        raise BadValue(
            f"the clocks change round {moment:%Y-%m-%d %H:%M}, so it comes twice or not at all",
            "add the offset from UTC, such as +01:00",
        )
    return moment.timestamp()


def _parse_day(words: str, today: date) -> date | None:
    if words in _DAYS_FROM_TODAY:
        return today + timedelta(_DAYS_FROM_TODAY[words])
    if weekday_number(words) is not None:
        raise BadValue(f"{quoted(words)} could be past or future", f'write "last {words}" or "next {words}"')
    first, _, rest = words.partition(" ")
    if first in ("last", "next") and (weekday := weekday_number(rest)) is not None:
        direction = -1 if first == "last" else 1
        return today + direction * timedelta((direction * (weekday - today.weekday())) % 7 or 7)
    if (weekday := weekday_number(first.rstrip(","))) is not None:
        day = _parse_date(rest)
        if day and day.weekday() != weekday:
            raise ValueError(f"{day} is a {day:%A}")
        return day
    return _parse_date(words)


def _parse_date(words: str) -> date | None:
    if match := re.fullmatch(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})", words):
        return date(*map(int, match.groups()))
    if re.fullmatch(r"[0-9]{8}", words):
        return date.fromisoformat(words)
    if match := re.fullmatch(r"([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4})", words):
        first, second, year = map(int, match.groups())
        if first != second and 1 <= first <= 12 and 1 <= second <= 12:
            raise BadValue(
                f"{quoted(words)} could have the day or the month first",
                f"write {year}-{second:02}-{first:02} or {year}-{first:02}-{second:02}",
            )
        return date(year, min(first, second), max(first, second))
    day = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th|\.)?"
    name = r"(?P<month>[a-z]{3,9})\.?"
    for form in (rf"{day}(?: of |[ -]){name}", rf"{name} {day}"):
        match = re.fullmatch(rf"{form}(?:,?[ -](?P<year>[0-9]{{4}}))?", words)
        months = [
            number for number, month in enumerate(_MONTHS, 1) if match and month.startswith(match["month"])
        ]
        if match and months:
            if not match["year"]:
                raise BadValue(f"{quoted(words)} has no year", "add it")
            return date(int(match["year"]), months[0], int(match["day"]))
    return None
