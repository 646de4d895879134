"""The period of a report: whole UTC days."""

from typing import NamedTuple

from hold.base.clock import DAY, format_day, parse_instant, start_of_day
from hold.base.errors import BadRequest
from hold.base.quantities import Instant

_LAST_DAY = parse_instant("9999-12-31") // DAY


class Period(NamedTuple):
    """In days since 1970. `start` is included and `end` is not."""

    start: int
    end: int

    @property
    def ends_at(self) -> Instant:
        return start_of_day(self.end)

    def to_json(self) -> dict[str, str]:
        return {"start": format_day(self.start), "end": format_day(self.end)}


def parse_period(start: str, end: str) -> Period:
    period = Period(_parse_day("start", start), _parse_day("end", end))
    if period.end < period.start:
        raise BadRequest("InvalidPeriod", f"end ({end}) is before start ({start})")
    return period


def _parse_day(name: str, text: str) -> int:
    try:
        day, time_of_day = divmod(parse_instant(text.strip()), DAY)
    except ValueError:
        raise BadRequest("InvalidPeriod", f"{name}: {text[:40]!r} is not a date such as 2030-01-31") from None
    if time_of_day:
        raise BadRequest(
            "InvalidPeriod", f"{name}: reports cover whole UTC days, so give a date with no time"
        )
    if not 0 <= day <= _LAST_DAY:
        raise BadRequest("InvalidPeriod", f"{name}: the year must be from 1970 to 9999")
    return day
