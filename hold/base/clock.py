"""The clock, the units of time, and instants as text."""

import asyncio
import time
from datetime import UTC, datetime, timedelta

from hold.base.quantities import EPOCH, Duration, Instant

SECOND = Duration(1000)
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_START_OF_1970 = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_EARLIEST, _LATEST = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)


class Clock:
    """The system clock. Services take one as an argument so that tests can move time."""

    def now(self) -> Instant:
        return Instant(time.time_ns() // 1_000_000)

    async def sleep(self, duration: Duration) -> None:
        await asyncio.sleep(duration / SECOND)


def start_of_day(day: int) -> Instant:
    """Days are counted from the start of 1970, in UTC."""
    return EPOCH + day * DAY


def to_datetime(instant: Instant) -> datetime:
    return _START_OF_1970 + instant * _MILLISECOND


def format_instant(instant: Instant) -> str:
    return to_datetime(instant).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def format_day(day: int) -> str:
    return format_instant(start_of_day(day))[:10]


def parse_instant(text: str) -> Instant:
    """Read an ISO 8601 date or time, as UTC unless it names an offset. Raises ValueError."""
    moment = datetime.fromisoformat(text)
    moment = moment.replace(tzinfo=moment.tzinfo or UTC)
    if not _EARLIEST <= moment <= _LATEST:
        raise ValueError(f"{text[:80]!r} is outside the years 1 to 9999 in UTC")
    return Instant((moment - _START_OF_1970) // _MILLISECOND)
