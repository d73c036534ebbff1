"""Single values as people type them. Each parser raises ValueError with the cause."""

import os
import re
import time
import unicodedata
from collections.abc import Sequence

from policies.model import DAY_S, Window
from scheduler.config.problems import BadValue, quoted, suggestion

_SECONDS_BY_UNIT = {
    name: seconds
    for names, seconds in (
        ("s sec secs second seconds", 1.0),
        ("m min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", DAY_S),
        ("w wk wks week weeks", 7 * DAY_S),
        ("mo month months", 30 * DAY_S),
        ("y yr yrs year years", 365 * DAY_S),
    )
    for name in names.split()
}
_BYTES_BY_UNIT: dict[str, int] = {"b": 1, "byte": 1, "bytes": 1} | {
    name: base**power
    for power, prefix in enumerate(("kilo", "mega", "giga", "tera", "peta"), start=1)
    for base, short, long in ((1000, prefix[0], prefix), (1024, f"{prefix[0]}i", f"{prefix[:2]}bi"))
    for name in (short, f"{short}b", f"{long}byte", f"{long}bytes")
}
_NAMED_DURATIONS = {"hourly": "1h", "daily": "1d", "weekly": "1w", "monthly": "1mo", "yearly": "1y"}
_LONGEST_DURATION_S = 100 * 365 * DAY_S
_NUMBER = r"[0-9]{1,15}(?:\.[0-9]{1,15})?|\.[0-9]{1,15}"
_DASH = r"\s*(?:[-–—]|\.\.|\bto\b)\s*"

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_GROUPS = {"weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun", "daily": "mon-sun"}


def parse_duration(text: str) -> float:
    """Seconds, from `90s`, `1h30m`, `24H`, `1.5 days` or `weekly`. A month is 30 days, a year 365."""
    seconds = sum(_terms_s(text))
    if not 1 <= seconds <= _LONGEST_DURATION_S:
        raise BadValue(f"expected a duration from 1s to 100y, got {quoted(text)}")
    return seconds


def _terms_s(text: str) -> list[float]:
    typed = " ".join(text.split())
    typed = _NAMED_DURATIONS.get(typed.lower(), typed)
    if re.fullmatch(_NUMBER, typed):
        raise BadValue(f"{quoted(text)} has no unit", f"write {typed}s, {typed}m, {typed}h or {typed}d")
    term = rf"({_NUMBER}) ?([A-Za-z]+)(?:,? and |, | |(?![A-Za-z]))"
    terms = re.findall(term, typed) if len(typed) < 100 and re.fullmatch(f"(?:{term})+", typed) else []
    sizes = [_SECONDS_BY_UNIT.get(unit.lower(), 0) for _, unit in terms]
    if not sizes or 0 in sizes or sizes != sorted(set(sizes), reverse=True):
        raise BadValue(
            f'expected a duration such as "24h" or "1h30m", got {quoted(text)}',
            "the units, largest first, are y, mo, w, d, h, m and s; decimals take a point",
        )
    for index, (amount, unit) in enumerate(terms):
        if unit == "M" and 3600 not in sizes[:index]:
            raise BadValue(f"{quoted(text)} could be minutes or months", f"write {amount}min or {amount}mo")
    return [float(amount) * size for (amount, _), size in zip(terms, sizes, strict=True)]


def parse_window(text: str, weekdays: str | None = None, time_zone: str | None = None) -> Window:
    """A window such as `22:00-06:00`, on days such as `mon-fri`. The default zone is the machine's."""
    return Window(
        *parse_hours(text),
        weekdays=parse_weekdays(weekdays) if weekdays else Window.weekdays,
        time_zone=parse_time_zone(time_zone) if time_zone else machine_time_zone(),
    )


def parse_hours(text: str) -> tuple[int, int]:
    """The minutes after midnight at which a window starts and ends."""
    ends = [parse_time_of_day(end) for end in re.split(_DASH, _words(text))]
    if len(ends) != 2 or ends[0] is None or ends[1] is None:
        raise BadValue(f'expected a start and an end such as "22:00-06:00", got {quoted(text)}')
    return ends[0] // 60 % 1440, ends[1] // 60 % 1440


def parse_time_of_day(text: str) -> int | None:
    """Seconds after midnight, from `14:00`, `14:00:30` or `2pm`. None if it is no time of day."""
    match = re.fullmatch(r"([0-9]{1,2})(?::([0-5][0-9])(?::([0-5][0-9]))?)?\s*(?:([ap])\.?m\.?)?", text)
    if not match or not (match[2] or match[4]):
        return None
    hour = int(match[1])
    if match[4]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if match[4] == "p" else 0)
    seconds = hour * 3600 + int(match[2] or 0) * 60 + int(match[3] or 0)
    return seconds if seconds <= DAY_S else None


def parse_weekdays(text: str) -> frozenset[int]:
    """Days from `mon-fri`, `Sat, Sun` or `weekends`; 0 is Monday. A range may wrap round."""
    days: set[int] = set()
    for part in re.split(r"[,\s]+", re.sub(_DASH, "-", _words(text)).strip(",")):
        ends = [weekday_number(name) for name in _DAY_GROUPS.get(part, part).split("-")]
        first = ends[0]
        last = ends[-1]
        if len(ends) > 2 or first is None or last is None:
            raise BadValue(f'expected days such as "mon-fri" or "sat, sun", got {quoted(text)}')
        days.update((first + step) % 7 for step in range((last - first) % 7 + 1))
    return frozenset(days)


def weekday_number(name: str) -> int | None:
    return next((i for i, day in enumerate(WEEKDAYS) if len(name) >= 2 and day.startswith(name)), None)


def parse_time_zone(text: str) -> str:
    """The zone's name as the tz database spells it."""
    name = text.strip()
    if name.upper() in ("UTC", "Z"):
        return "UTC"
    if _is_time_zone(name):
        return name
    from zoneinfo import available_timezones

    known = {zone.lower(): zone for zone in available_timezones()}
    if spelled := known.get(name.lower().replace(" ", "_")):
        return spelled
    raise BadValue(
        f"unknown time zone {quoted(text)}",
        suggestion(name, list(known.values())) or "use a name such as Europe/Berlin or UTC",
    )


def machine_time_zone() -> str:
    name = os.environ.get("TZ", "/etc/localtime").lstrip(":")
    if name.startswith("/"):
        name = os.path.realpath(name).partition("/zoneinfo/")[2] or _debian_time_zone()
    if _is_time_zone(name):
        return name
    if time.timezone == 0 and not time.daylight:
        return "UTC"
    raise BadValue("this machine's time zone has no name", "name a time zone, such as Europe/Berlin")


def _debian_time_zone() -> str:
    try:
        with open("/etc/timezone") as file:
            return file.readline().strip()
    except (OSError, ValueError):
        return ""


def _is_time_zone(name: str) -> bool:
    from zoneinfo import ZoneInfo

    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return False
    return True


def _words(text: str) -> str:
    """Lower case, with single spaces, and full-width letters and digits as plain ones."""
    return " ".join(unicodedata.normalize("NFKC", text).lower().split())


def parse_boolean(text: str) -> bool:
    word = _words(text)
    if word in ("true", "yes", "on", "y", "1"):
        return True
    if word in ("false", "no", "off", "n", "0"):
        return False
    raise BadValue(f"expected true or false, got {quoted(text)}")


def parse_integer(text: str, lowest: int, highest: int) -> int:
    digits = text.strip().removeprefix("+")
    if re.fullmatch(r"0[0-7]{1,15}", digits) and int(digits, 8) != int(digits):
        raise BadValue(
            f"{quoted(text)} could be {int(digits)} or, as octal, {int(digits, 8)}", "drop the leading zero"
        )
    match = re.fullmatch(r"([0-9]{1,15}|[0-9]{1,3}(?:_[0-9]{3}){1,4})(?:\.0{1,2})?", digits)
    if not match or not lowest <= int(match[1]) <= highest:
        raise BadValue(f"expected a whole number from {lowest} to {highest}, got {quoted(text)}")
    return int(match[1])


def parse_share(text: str) -> float:
    """A share above 0 and up to 1, from `5%` or `0.05`."""
    share = _fraction(text)
    if share is None or not 0 < share <= 1:
        raise BadValue(f'expected a share above 0 and up to 100%, such as "5%" or 0.05, got {quoted(text)}')
    return share


def parse_chance(text: str) -> float:
    """A probability from 0 to 1, from `20%` or `0.2`."""
    chance = _fraction(text)
    if chance is None or chance > 1:
        raise BadValue(f'expected a chance from 0% to 100%, such as "20%" or 0.2, got {quoted(text)}')
    return chance


def _fraction(text: str) -> float | None:
    match = re.fullmatch(rf"({_NUMBER})\s*(%?)", text.strip())
    if not match:
        return None
    if not match[2] and float(match[1]) == 1:
        raise BadValue(f"{quoted(text)} could be 1% or 100%", "add the percent sign")
    return float(match[1]) / (100 if match[2] else 1)


def parse_size(text: str) -> int:
    """Bytes, from `500GB`, `1.5 TiB` or `2 terabytes`. `500G` is decimal, which errs on the small side."""
    typed = _words(text)
    if re.fullmatch(_NUMBER, typed):
        raise BadValue(f"{quoted(text)} has no unit", f"write {typed}MB, {typed}GB or {typed}TB")
    if re.match(r"[0-9]+,[0-9]|[1-9][0-9]{0,2}\.[0-9]{3}(?![0-9])", typed):
        raise BadValue(
            f"in {quoted(text)}, the separator could mark thousands or decimals",
            "write 1500GB or 1.5TB, with at most two decimals",
        )
    match = re.fullmatch(rf"({_NUMBER}) ?([a-z]+)", typed)
    if not match or match[2] not in _BYTES_BY_UNIT:
        raise BadValue(
            f'expected a size such as "500GB" or "1.5TiB", got {quoted(text)}',
            "the units are kB, MB, GB, TB and PB, or KiB, MiB, GiB, TiB and PiB",
        )
    size = round(float(match[1]) * _BYTES_BY_UNIT[match[2]])
    if not 1000 <= size <= 10**18:
        raise BadValue(f"expected a size from 1kB to 1000PB, got {quoted(text)}")
    return size


def parse_rate(text: str) -> int:
    """Bytes per second, from `10MB/s`, `500KiB` or `20Mbit/s`."""
    match = re.fullmatch(rf"({_NUMBER})\s*([kmg]?)(i?)(bits?|bps|b|)(?:/s|/sec)?", text.strip(), re.I)
    if not match:
        raise BadValue(f'expected a rate such as "10MB/s" or "500KiB", got {quoted(text)}')
    amount, prefix, binary, unit = match.groups()
    if not prefix and not unit:
        raise BadValue(f"{quoted(text)} has no unit", f"write {amount}kB/s or {amount}MB/s")
    if unit == "b" or (unit.lower() == "bps" and unit != "bps"):
        raise BadValue(
            f"{quoted(text)} could be bits or bytes", f"write {amount}{prefix}B/s or {amount}{prefix}bit/s"
        )
    factor: int = (1024 if binary else 1000) ** ("", "k", "m", "g").index(prefix.lower())
    rate = round(float(amount) * factor / (8 if len(unit) > 1 else 1))
    if not 1000 <= rate <= 10**12:
        raise BadValue(f"expected a rate from 1kB/s to 1000GB/s, got {quoted(text)}")
    return rate


def parse_choice(text: str, choices: Sequence[str]) -> str:
    word = _words(text).replace("_", "-").replace(" ", "-")
    if word not in choices:
        raise BadValue(f"expected one of {', '.join(choices)}, got {quoted(text)}", suggestion(word, choices))
    return word
