import pytest

from policies.model import Window
from scheduler.config import values

DAY = 86400


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        *((values.parse_duration, text, DAY) for text in ("24h", "24H", "1 day", " 1D ", "daily", "1\xa0d")),
        *(
            (values.parse_duration, text, 5400)
            for text in ("1h30m", "1H30M", "1.5h", "1 hour and 30 minutes")
        ),
        (values.parse_duration, "1s", 1),
        (values.parse_duration, "1y 6mo", 545 * DAY),
        (values.parse_hours, "10pm to 6:30am", (1320, 390)),
        (values.parse_hours, "0:00 – 24:00", (0, 0)),
        (values.parse_weekdays, "Fri - Mon, wednesday", {0, 2, 4, 5, 6}),
        (values.parse_weekdays, "weekends", {5, 6}),
        (values.parse_time_zone, "america/new york", "America/New_York"),
        (values.parse_rate, "10MB/s", 10_000_000),
        (values.parse_rate, "500KiB", 512_000),
        (values.parse_rate, "8 Mbit/s", 1_000_000),
        (values.parse_rate, "8Mbps", 1_000_000),
        (values.parse_share, "5 %", 0.05),
        (values.parse_share, "0.05", 0.05),
        *((values.parse_size, text, 500 * 10**9) for text in ("500GB", "500 gb", "500G", "0.500 terabytes")),
        *((values.parse_size, text, 3 * 2**39) for text in ("1.5 TiB", "1536Gi", "1.5\xa0tebibytes")),
        (values.parse_chance, "0", 0),
        (values.parse_boolean, "No", False),
        (values.parse_boolean, "on", True),
    ],
)
def test_spellings(parse, text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (values.parse_duration, "24", "has no unit"),
        (values.parse_duration, "6M", "minutes or months"),
        (values.parse_duration, "0s", "from 1s"),
        (values.parse_duration, "101y", "to 100y"),
        *(
            (values.parse_duration, text, "such as")
            for text in ("", "-1h", "1,5h", "1h30", "1h1h", "22:00", "1ms")
        ),
        *((values.parse_hours, text, "22:00-06:00") for text in ("22:00", "22-6", "25:00-06:00", "13pm-1am")),
        (values.parse_weekdays, "1-5", "mon-fri"),
        (values.parse_time_zone, "Europe/Berln", 'did you mean "Europe/Berlin"'),
        (values.parse_time_zone, "../../etc/passwd", "unknown time zone"),
        (values.parse_rate, "500", "has no unit"),
        (values.parse_rate, "10Mb/s", "bits or bytes"),
        (values.parse_share, "1", "1% or 100%"),
        (values.parse_share, "5", "up to 100%"),
        (values.parse_chance, "1", "1% or 100%"),
        (values.parse_chance, "-5%", "from 0% to 100%"),
        (values.parse_size, "500", "has no unit"),
        (values.parse_size, "0GB", "from 1kB"),
        *((values.parse_size, text, "thousands or decimals") for text in ("1,5TB", "1,500 GB", "1.500GB")),
        *((values.parse_size, text, "the units are") for text in ("80%", "5Gbit", "5GB/s", "-1GB", "")),
        (values.parse_boolean, "maybe", "true or false"),
    ],
)
def test_refusals_name_the_cause(parse, text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text)


def test_a_window_is_in_the_machines_zone_unless_told(local_zone):
    local_zone("Asia/Tokyo")
    assert values.parse_window("22:00-06:00", None, None) == Window(1320, 360, time_zone="Asia/Tokyo")
    assert values.parse_window("1:00-2:00", "sun", "utc") == Window(60, 120, frozenset({6}), "UTC")


def test_a_zone_without_a_name_is_not_taken_for_utc(local_zone):
    local_zone("CET-1CEST")
    with pytest.raises(ValueError, match="has no name"):
        values.parse_window("22:00-06:00", None, None)
