"""The interface of pull counters, and its SQL implementation. A counter lasts from its first pull until it resets."""

from typing import NamedTuple, Protocol

from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.errors import Unavailable
from hold.base.quantities import Instant

_PRUNE_BATCH = 5000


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
    def __init__(self, db: Database, clock: Clock) -> None:
        self._db = db
        self._clock = clock

    async def read(self, key: str, now: Instant) -> Counter | None:
        return await _read(self._db, key, now)

    async def take(self, key: str, now: Instant, resets_at: Instant, limit: int) -> tuple[bool, Counter]:
        fresh = Counter(0, resets_at)
        # Read first, so that a client that keeps asking past its limit does not queue with the writers.
        counter = await _read(self._db, key, now) or fresh
        if counter.used >= limit:
            return False, counter
        async with self._db.write(join_unfinished=True) as tx:
            counter = await _read(tx, key, now) or fresh
            if counter.used >= limit:
                return False, counter
            counter = counter._replace(used=counter.used + 1)
            await tx.run(
                """INSERT INTO pull_counters (client, used, resets_at) VALUES ($1, $2, $3)
                   ON CONFLICT (client) DO UPDATE SET used = $2, resets_at = $3""",
                key,
                *counter,
            )
        return True, counter

    async def reset(self, key: str) -> None:
        async with self._db.write() as tx:
            await tx.run("DELETE FROM pull_counters WHERE client = $1", key)

    async def reset_all(self) -> None:
        async with self._db.write() as tx:
            await tx.run("DELETE FROM pull_counters")

    async def close(self) -> None:
        pass

    async def prune(self) -> None:
        expired = "SELECT client FROM pull_counters WHERE resets_at <= $1 LIMIT $2"
        now = self._clock.now()
        while await self._db.one(expired, now, 1):
            async with self._db.write() as tx:
                await tx.run(f"DELETE FROM pull_counters WHERE client IN ({expired})", now, _PRUNE_BATCH)


async def _read(sql: Sql, key: str, now: Instant) -> Counter | None:
    row = await sql.one(
        "SELECT used, resets_at FROM pull_counters WHERE client = $1 AND resets_at > $2", key, now
    )
    return Counter(*row) if row else None
