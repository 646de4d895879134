"""Time. Every instant and duration in the hold is an integer of milliseconds; instants count from 1970 UTC."""

import asyncio
import time
from datetime import UTC, datetime, timedelta

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_EARLIEST, _LATEST = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)


class Clock:
    """The system clock. Services take one as an argument so that tests can move time."""

    def now(self) -> int:
        return time.time_ns() // 1_000_000

    async def sleep(self, duration: int) -> None:
        await asyncio.sleep(duration / SECOND)


def to_datetime(instant: int) -> datetime:
    return _EPOCH + instant * _MILLISECOND


def format_instant(instant: int) -> str:
    return to_datetime(instant).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def parse_instant(text: str) -> int:
    """Read an ISO 8601 date or time, as UTC unless it names an offset. Raises ValueError."""
    moment = datetime.fromisoformat(text)
    moment = moment.replace(tzinfo=moment.tzinfo or UTC)
    if not _EARLIEST <= moment <= _LATEST:
        raise ValueError(f"{text[:80]!r} is outside the years 1 to 9999 in UTC")
    return (moment - _EPOCH) // _MILLISECOND
