from datetime import datetime

import pytest

from scheduler.config.moments import parse_moment

NOW = datetime.fromisoformat("2026-03-13T15:30+01:00").timestamp()  # A Friday.


@pytest.fixture(autouse=True)
def berlin(local_zone):
    local_zone("Europe/Berlin")


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (
            ["2026-03-01", "20260301", "2026/3/1", "1 March 2026", "Mar 1st, 2026", "1-mar-2026"],
            "03-01T00:00+01",
        ),
        (
            ["2026-03-01 14:00", "2026-03-01T13:00Z", "2026-03-01 13:00 UTC", "20260301T1400"],
            "03-01T14:00+01",
        ),
        (["1 March 2026 at 2pm", "Sun, 1 Mar 2026 08:00:00 -0500", "@1772370000"], "03-01T14:00+01"),
        (["2026-03-01T13:00:00.250000+00:00"], "03-01T14:00:00.25+01"),
        (["13/07/2026", "7/13/2026", "13.7.2026"], "07-13T00:00+02"),
        (["Yesterday", "last thursday"], "03-12T00:00+01"),
        (["yesterday noon", "yesterday at 12:00"], "03-12T12:00+01"),
        (["last friday"], "03-06T00:00+01"),
        (["next fri"], "03-20T00:00+01"),
        (["10 days ago", "1w 3d ago"], "03-03T15:30+01"),
        (["in 2 weeks"], "03-27T15:30+01"),
        (["an hour ago", "14:30", "today 2:30 PM"], "03-13T14:30+01"),
        (["now"], "03-13T15:30+01"),
    ],
)
def test_spellings(texts, expected):
    moment = datetime.fromisoformat(f"2026-{expected}").timestamp()
    assert {text: parse_moment(text, NOW) for text in texts} == dict.fromkeys(texts, moment)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("01/02/2026", "write 2026-02-01 or 2026-01-02"),
        ("1 March", "has no year"),
        ("friday", "past or future"),
        ("2026-10-25 02:30", "clocks change"),
        ("2026-03-29 02:30", "clocks change"),
        ("2026-02-30", "not a valid time"),
        ("0001-01-01", "not a valid time"),
        ("Mon, 1 Mar 2026", "is a Sunday"),
        ("yesterday 25:00", "no such time"),
        ("3 ago", "has no unit"),
        *(
            (text, "write it like")
            for text in ("", "soon", "10d", "01/02/26", "2026", "2026-03-01 14:00 EST")
        ),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_moment(text, NOW)
