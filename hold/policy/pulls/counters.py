"""The interface of pull counters, and its SQL implementation. A counter lasts from its first pull until it resets."""

from typing import NamedTuple, Protocol

from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.errors import Unavailable
from hold.base.quantities import Instant

_PRUNE_BATCH = 5000
_TAKE = """INSERT INTO pull_counters AS c (client, used, resets_at) VALUES ($1, 1, $3) ON CONFLICT (client) DO UPDATE
    SET used = CASE WHEN c.resets_at > $2 THEN c.used + 1 ELSE 1 END,
        resets_at = CASE WHEN c.resets_at > $2 THEN c.resets_at ELSE $3 END
    WHERE c.resets_at <= $2 OR c.used < $4 RETURNING used, resets_at"""


class Counter(NamedTuple):
    used: int
    resets_at: Instant


class CountersDown(Unavailable):
    def __init__(self, cause: str) -> None:
        super().__init__("PullCountersUnavailable", f"pulls.redis_url: Redis cannot be used: {cause}")


class Counters(Protocol):
    """A `key` is a salted hash. An implementation on a separate server, such as Redis, may raise CountersDown."""

    async def read(self, key: str, now: Instant) -> Counter | None: ...

    async def take(self, key: str, now: Instant, resets_at: Instant, limit: int) -> tuple[bool, Counter]:
        """Atomically count a pull unless `limit` is reached. Returns whether it was counted, and the counter.

        `resets_at` is used only if this pull starts a new counter.
        """

    async def reset(self, key: str) -> None: ...

    async def reset_all(self) -> None: ...

    async def close(self) -> None: ...


class SqlCounters:
    """Every change is made with `write_aside`, so that no pull finds its counter locked by the writer."""

    def __init__(self, db: Database, clock: Clock) -> None:
        self._db = db
        self._clock = clock

    async def read(self, key: str, now: Instant) -> Counter | None:
        return await _read(self._db, key, now)

    async def take(self, key: str, now: Instant, resets_at: Instant, limit: int) -> tuple[bool, Counter]:
        # Read first, so that a client that keeps asking past its limit writes nothing.
        while (counter := await _read(self._db, key, now) or Counter(0, resets_at)).used < limit:
            if counted := await self._db.write_aside(_TAKE, key, now, resets_at, limit):
                return True, Counter(*counted[0])
        return False, counter

    async def reset(self, key: str) -> None:
        await self._db.write_aside("DELETE FROM pull_counters WHERE client = $1", key)

    async def reset_all(self) -> None:
        await self._db.write_aside("DELETE FROM pull_counters")

    async def close(self) -> None:
        pass

    async def prune(self) -> None:
        expired = "SELECT client FROM pull_counters WHERE resets_at <= $1 LIMIT $2"
        now = self._clock.now()
        while await self._db.one(expired, now, 1):
            # The time is compared again, as a pull may start the counter afresh while this statement runs.
            await self._db.write_aside(
                f"DELETE FROM pull_counters WHERE client IN ({expired}) AND resets_at <= $1",
                now,
                _PRUNE_BATCH,
            )


async def _read(sql: Sql, key: str, now: Instant) -> Counter | None:
    row = await sql.one(
        "SELECT used, resets_at FROM pull_counters WHERE client = $1 AND resets_at > $2", key, now
    )
    return Counter(*row) if row else None
