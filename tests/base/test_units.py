import random
import re

import pytest

from hold.base.clock import DAY, HOUR, MINUTE
from hold.base.units import (
    MAX_DURATION,
    MAX_SIZE,
    format_duration,
    format_size,
    parse_duration,
    parse_limit,
    parse_size,
)

GB = 1073741824


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("5GB", 5 * GB),
        (" 5 gb ", 5 * GB),
        ("5\u00a0Gi", 5 * GB),
        ("5 gigabytes", 5 * GB),
        ("1.5GiB", 1610612736),
        (".5k", 512),
        ("1.1GB", 1181116006),
        ("10737418240", 10 * GB),
        (10737418240, 10 * GB),
        ("010", 10),
        ("0", 0),
        ("9007199254740991", MAX_SIZE),
        ("7.99999999999999999999PB", MAX_SIZE),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == parse_limit(text) == size


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,500 GB", "ambiguous"),
        ("1,5GB", "ambiguous"),
        ("1 500 GB", "ambiguous"),
        ("1.500.000", "not a size"),
        ("1.500", "whole number"),
        ("-1", "negative"),
        (-1, "negative"),
        ("8PB", "too large"),
        ("5 GBs", "unknown unit 'gbs'"),
        ("1e9", "not a size"),
        ("none", "not a size"),
        ("", "empty"),
        ("9" * 5000, "at most 100"),
        (True, "not a bool"),
        (1.5, "not a float"),
    ],
)
def test_refused_sizes(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_limit(text)


def test_only_a_limit_can_be_unlimited():
    assert parse_limit(" Unlimited ") is None
    with pytest.raises(ValueError, match="not a size"):
        parse_size("unlimited")


@pytest.mark.parametrize(
    ("text", "duration"),
    [
        ("1h30m", 90 * MINUTE),
        ("1H30M", 90 * MINUTE),
        ("1.5 hours", 90 * MINUTE),
        ("1 hour and 30 minutes", 90 * MINUTE),
        ("1 day, 2 hrs", 26 * HOUR),
        ("24h0m0s", DAY),
        ("2w", 14 * DAY),
        ("0.001s", 1),
        ("2000µs", 2),
        ("0", 0),
        (0, 0),
    ],
)
def test_durations(text, duration):
    assert parse_duration(text) == duration


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("30", "ambiguous"),
        (30, "ambiguous"),
        ("1M", "ambiguous"),
        ("1,5h", "ambiguous"),
        ("1h30", "give each number a unit"),
        ("1:30", "not a duration"),
        ("1 month", "unknown unit 'month'"),
        ("1h1h", "twice"),
        ("-5m", "negative"),
        ("1ns", "whole number of milliseconds"),
        ("36501d", "too long"),
    ],
)
def test_refused_durations(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_duration(text)


def test_formatting():
    sizes = [None, 0, 1023, 1024, GB - 1, 5 * GB, MAX_SIZE]
    assert list(map(format_size, sizes)) == [
        "unlimited",
        "0 B",
        "1023 B",
        "1.0 KB",
        "1.0 GB",
        "5.0 GB",
        "8.0 PB",
    ]
    assert list(map(format_duration, [0, 1500, 90 * MINUTE, 3 * DAY])) == ["0s", "1s500ms", "1h30m", "3d"]


def test_what_is_formatted_reads_back():
    rng = random.Random(1)
    for _ in range(1000):
        duration, size = rng.randrange(2 ** rng.randrange(42)), rng.randrange(2 ** rng.randrange(53))
        assert parse_duration(format_duration(duration)) == duration
        assert abs(parse_size(format_size(size)) - size) <= size * 0.05


@pytest.mark.parametrize(("parse", "largest"), [(parse_size, MAX_SIZE), (parse_duration, MAX_DURATION)])
def test_any_text_gives_a_value_in_range_or_our_own_error(parse, largest):
    rng = random.Random(2)
    pieces = [*"0159.,-+_e \t\0hmsdk²٣İ", "GB", "ib", "9999999", " and ", "nan"]
    accepted, messages = [], []
    for _ in range(10_000):
        try:
            accepted.append(parse("".join(rng.choices(pieces, k=rng.randrange(6)))))
        except ValueError as error:
            messages.append(str(error))
    assert len(accepted) > 100
    assert all(type(value) is int and 0 <= value <= largest for value in accepted)
    assert all(re.match("'|the (size|duration) is empty", message) for message in messages)
