"""Sizes and durations as people write them.

Sizes are binary (1GB = 1GiB = 2^30 bytes) and durations are milliseconds. Arithmetic is exact, the
decimal mark is a point, and text that could mean two things is refused. Each ValueError names its cause.
"""

import re
from datetime import datetime
from fractions import Fraction

from hold.base.clock import DAY, HOUR, MINUTE, SECOND, parse_instant
from hold.base.quantities import NO_TIME, Duration, Instant, Size

MAX_SIZE = 2**53 - 1  # the largest integer that an ATProto record can hold
MAX_DURATION = 36_500 * DAY
UNLIMITED = "unlimited"

_MAX_LENGTH = 100
_NUMBER = r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_SIZE = re.compile(rf"\+?{_NUMBER} ?([a-z]*)")
_TERM = re.compile(rf"{_NUMBER} ?([a-zµμ]+)(?:,? and |, | )?")

_SIZE_PREFIXES = (("kilo", "kibi"), ("mega", "mebi"), ("giga", "gibi"), ("tera", "tebi"), ("peta", "pebi"))
_SIZE_UNITS = dict.fromkeys(("", "b", "byte", "bytes"), 1) | {
    name: 1024**power
    for power, words in enumerate(_SIZE_PREFIXES, start=1)
    for name in (
        *(words[0][0] + ending for ending in ("", "b", "i", "ib")),
        *(word + ending for word in words for ending in ("byte", "bytes")),
    )
}
_DURATION_UNITS = {
    name: length
    for length, names in (
        (Fraction(1, 1_000_000), "ns"),
        (Fraction(1, 1000), "us µs μs"),
        (Fraction(1), "ms msec millisecond milliseconds"),
        (Fraction(SECOND), "s sec secs second seconds"),
        (Fraction(MINUTE), "m min mins minute minutes"),
        (Fraction(HOUR), "h hr hrs hour hours"),
        (Fraction(DAY), "d day days"),
        (Fraction(7 * DAY), "w week weeks"),
    )
    for name in names.split()
}


def parse_size(value: str | int) -> Size:
    """Read `5 gb`, `1.5GiB` or a count of bytes. A fraction of a byte is dropped."""
    text = _tidy(value, "size")
    match = _SIZE.fullmatch(text.lower())
    if match is None:
        raise ValueError(f"{text!r} is not a size; write a number and a unit, such as 5GB")
    number, unit = Fraction(match[1]), match[2]
    if unit not in _SIZE_UNITS:
        raise ValueError(f"{text!r} has the unknown unit {unit!r}; use B, KB, MB, GB, TB or PB")
    if _SIZE_UNITS[unit] == 1 and "." in match[1]:
        raise ValueError(f"{text!r} is not a whole number of bytes; add a unit, such as GB")
    size = int(number * _SIZE_UNITS[unit])
    if size > MAX_SIZE:
        raise ValueError(f"{text!r} is too large; the largest size is {MAX_SIZE} bytes")
    return Size(size)


def parse_limit(value: str | int) -> Size | None:
    """Read a size, or `unlimited` as None. Nothing else means no limit: 0 is zero bytes."""
    if isinstance(value, str) and value.strip().lower() == UNLIMITED:
        return None
    return parse_size(value)


def parse_count_limit(value: str | int) -> int | None:
    """Read a whole number, or `unlimited` as None."""
    text = _tidy(value, "number")
    if text.lower() == UNLIMITED:
        return None
    if not re.fullmatch(r"[0-9]{1,15}", text):
        raise ValueError(f"{text!r} is not a whole number of up to 15 digits, or the word unlimited")
    return int(text)


def parse_duration(value: str | int) -> Duration:
    """Read `1h30m`, `7d` or `90 seconds` as milliseconds."""
    text = _tidy(value, "duration")
    if re.fullmatch(_NUMBER, text):
        if Fraction(text):
            raise ValueError(
                f"{text!r} is ambiguous without a unit; write {text}s, {text}m, {text}h or {text}d"
            )
        return NO_TIME
    if re.fullmatch(rf"{_NUMBER} ?M", text):
        raise ValueError(f"{text!r} is ambiguous; write m for minutes, or months as days")
    total = sum(_duration_terms(text))
    if total != int(total):
        raise ValueError(f"{text!r} is not a whole number of milliseconds")
    if total > MAX_DURATION:
        raise ValueError(f"{text!r} is too long; the longest duration is {format_duration(MAX_DURATION)}")
    return Duration(int(total))


def parse_expiry(text: str, now: Instant) -> Instant:
    """Read a date, a time such as `2030-01-31T12:00`, or a duration from now. With no offset, a time is in UTC."""
    if not re.match(r"[0-9]{4}-", text):
        return now + parse_duration(text)
    try:
        datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"{text[:40]!r} is not a date such as 2030-01-31, or a time such as 2030-01-31T12:00"
        ) from None
    return parse_instant(text)


def format_size(size: int | None) -> str:
    """Write a size for people, rounded to one decimal: `5.0 GB`."""
    if size is None:
        return UNLIMITED
    if abs(size) < 1024:
        return f"{size} B"
    scaled = size / 1024
    for unit in ("KB", "MB", "GB", "TB"):
        if abs(round(scaled, 1)) < 1024:
            return f"{scaled:.1f} {unit}"
        scaled /= 1024
    return f"{scaled:.1f} PB"


def format_duration(duration: Duration) -> str:
    """Write milliseconds exactly, in the form that parse_duration reads: `1h30m`."""
    text, rest = "-" if duration < 0 else "", abs(duration)
    for unit, length in (("d", DAY), ("h", HOUR), ("m", MINUTE), ("s", SECOND), ("ms", 1)):
        count, rest = divmod(rest, length)
        if count:
            text += f"{count}{unit}"
    return text or "0s"


def _duration_terms(text: str) -> list[Fraction]:
    lowered, position = text.lower(), 0
    terms: dict[Fraction, Fraction] = {}
    while position < len(lowered):
        match = _TERM.match(lowered, position)
        if match is None:
            raise ValueError(f"{text!r} is not a duration; give each number a unit, such as 1h30m")
        unit = _DURATION_UNITS.get(match[2])
        if unit is None:
            raise ValueError(f"{text!r} has the unknown unit {match[2]!r}; use ms, s, m, h, d or w")
        if unit in terms:
            raise ValueError(f"{text!r} has the unit {match[2]!r} twice")
        terms[unit] = Fraction(match[1]) * unit
        position = match.end()
    return list(terms.values())


def _tidy(value: object, kind: str) -> str:
    """Collapse white space, and refuse what neither a size nor a duration may be."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected a {kind}, not a {type(value).__name__}")
    text = " ".join(str(value).split())
    if not text:
        raise ValueError(f"the {kind} is empty")
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"a {kind} has at most {_MAX_LENGTH} characters")
    if text.startswith(("-", "\N{MINUS SIGN}")):
        raise ValueError(f"{text!r} is negative")
    if re.search(r"[0-9][,' ][0-9]", text):
        raise ValueError(f"{text!r} is ambiguous; use a point for decimals and no thousands separator")
    return text
