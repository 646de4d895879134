"""Which alert thresholds a user, a pool or the hold has reached, and since when it has been over its limit.

This is stored so that each threshold is alerted once when it is crossed, and so that grace has a starting time.
"""

from typing import NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.base.quantities import Instant


class ThresholdState(NamedTuple):
    own_threshold: int = 0
    operator_threshold: int = 0
    over_since: Instant | None = None
    in_grace: int = 0


async def read_threshold_state(sql: Sql, subject: str) -> ThresholdState:
    row = await sql.one(
        "SELECT own_threshold, operator_threshold, over_since, in_grace FROM quota_marks WHERE subject = $1",
        subject,
    )
    return ThresholdState(*row) if row else ThresholdState()


async def write_threshold_state(tx: Tx, subject: str, state: ThresholdState) -> None:
    await tx.run("DELETE FROM quota_marks WHERE subject = $1", subject)
    if state != ThresholdState():
        await tx.run(
            """INSERT INTO quota_marks (subject, own_threshold, operator_threshold, over_since, in_grace)
               VALUES ($1, $2, $3, $4, $5)""",
            subject,
            *state,
        )


async def in_grace_since(sql: Sql, instant: Instant) -> list[str]:
    return await sql.column(
        "SELECT subject FROM quota_marks WHERE in_grace = 1 AND over_since <= $1", instant
    )
