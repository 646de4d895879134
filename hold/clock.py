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
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND
