"""Daily usage. Only days with a change are stored. A day with no row has the same usage as the day before."""

from typing import NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.base.clock import DAY, start_of_day
from hold.base.quantities import Instant, Size

HOLD_USED = "hold"
HOLD_PHYSICAL = "hold:physical"


class Day(NamedTuple):
    start: Instant
    used: Size


async def note_usage(tx: Tx, subject: str, used: Size, now: Instant) -> None:
    await tx.run(
        """INSERT INTO usage_history (subject, day, used) VALUES ($1, $2, $3)
           ON CONFLICT (subject, day) DO UPDATE SET used = $3""",
        subject,
        now // DAY,
        used,
    )


async def last_noted(sql: Sql, subject: str, until: Instant) -> Size:
    query = "SELECT used FROM usage_history WHERE subject = $1 AND day <= $2 ORDER BY day DESC LIMIT 1"
    return Size(await sql.value(query, subject, until // DAY) or 0)


async def daily_usage(sql: Sql, subject: str, days: int, now: Instant) -> list[Day]:
    """The last `days` UTC days, oldest first and ending today."""
    first = now // DAY - days + 1
    rows = await sql.all(
        "SELECT day, used FROM usage_history WHERE subject = $1 AND day >= $2", subject, first
    )
    changes = {row[0]: row[1] for row in rows}
    used = await last_noted(sql, subject, start_of_day(first))
    series = []
    for day in range(first, first + days):
        used = changes.get(day, used)
        series.append(Day(start_of_day(day), used))
    return series
