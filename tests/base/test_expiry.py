"""The one reading of an expiry, which the command and the console share."""

import pytest

from hold.base.clock import format_instant, parse_instant
from hold.base.units import parse_expiry

NOW = parse_instant("2030-01-01T06:00")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("30d", "2030-01-31T06:00:00.000Z"),
        ("2030 hours", "2030-03-26T20:00:00.000Z"),
        ("2030-01-31", "2030-01-31T00:00:00.000Z"),
        ("2030-01-31T12:00", "2030-01-31T12:00:00.000Z"),
        ("2030-01-31 12:00+02:00", "2030-01-31T10:00:00.000Z"),
    ],
)
def test_an_expiry_is_a_date_a_time_or_a_duration(text, expected):
    assert format_instant(parse_expiry(text, NOW)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2030-02-30", "is not a date such as 2030-01-31"),
        ("9999-12-31T23:00-05:00", "outside the years"),
        ("2030", "ambiguous without a unit"),
        ("soon", "is not a duration"),
    ],
)
def test_a_bad_expiry_names_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_expiry(text, NOW)
