"""Counting events in windows. A window starts with its first event.

The counts are in the database, so they hold across restarts and replicas. Keys are hashed, because they name
users and addresses and must outlast the deletion of an account.
"""

import hashlib
from dataclasses import dataclass

from hold.backends.db.base import Sql, Tx
from hold.base.clock import SECOND
from hold.base.errors import RateLimited
from hold.base.quantities import NO_TIME, Duration, Instant
from hold.base.units import format_duration


@dataclass(frozen=True)
class Allowance:
    what: str
    most: int
    window: Duration

    async def spend(self, tx: Tx, now: Instant, whose: str = "") -> None:
        if wait := await count(tx, now, self._key(whose), self.most, self.window):
            seconds = -(-wait // SECOND)
            raise RateLimited(
                "RateLimitExceeded",
                f"the limit is {self.most} {self.what} in {format_duration(self.window)}: "
                f"try again in {format_duration(seconds * SECOND)}",
                headers={"Retry-After": str(seconds)},
            )

    async def is_counting(self, sql: Sql, now: Instant, whose: str) -> bool:
        return await _current(sql, now, self._key(whose)) is not None

    def _key(self, whose: str) -> str:
        return f"{self.what}:{whose}"


async def count(tx: Tx, now: Instant, key: str, most: int, window: Duration) -> Duration:
    """Counts one event and returns 0. If the window is full, counts nothing and returns the time until it ends."""
    uses, ends_at = await _current(tx, now, key) or (0, now + window)
    if uses >= most:
        return ends_at - now
    await tx.run(
        """INSERT INTO alert_counters (key, uses, ends_at) VALUES ($1, $2, $3)
           ON CONFLICT (key) DO UPDATE SET uses = $2, ends_at = $3""",
        _hashed(key),
        uses + 1,
        ends_at,
    )
    return NO_TIME


async def prune_counters(tx: Tx, now: Instant) -> None:
    await tx.run("DELETE FROM alert_counters WHERE ends_at <= $1", now)


async def _current(sql: Sql, now: Instant, key: str) -> tuple[int, Instant] | None:
    row = await sql.one(
        "SELECT uses, ends_at FROM alert_counters WHERE key = $1 AND ends_at > $2", _hashed(key), now
    )
    return (row[0], row[1]) if row else None


def _hashed(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()
