"""Pull counters in Redis. The hold's clock decides when one resets; Redis's own expiry only frees its memory."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ReadOnlyError, RedisError

from hold.base.clock import SECOND, Clock
from hold.base.errors import SetupError
from hold.base.quantities import Instant
from hold.policy.pulls.counters import Counter, CountersDown

PAUSE = 5 * SECOND
"""After a fault, Redis is not asked for this long, so that a Redis that hangs does not slow every pull."""

_PATIENCE_SECONDS = 2
_CONNECTIONS = 16
_TAKE = """
local stored = redis.call('HMGET', KEYS[1], 'used', 'resets_at')
local used, resets_at, now = tonumber(stored[1]), tonumber(stored[2]), tonumber(ARGV[1])
if not used or resets_at <= now then
    used, resets_at = 0, tonumber(ARGV[2])
end
if used >= tonumber(ARGV[3]) then
    return {0, used, resets_at}
end
redis.call('HSET', KEYS[1], 'used', used + 1, 'resets_at', resets_at)
redis.call('PEXPIRE', KEYS[1], resets_at - now + 60000)  -- a minute more, for a replica whose clock is behind
return {1, used + 1, resets_at}
"""


class RedisCounters:
    def __init__(self, url: str, namespace: str, clock: Clock) -> None:
        try:
            # The one retry replaces a pooled connection that a restart of Redis has closed, or whose server has
            # become a replica: the address may lead to the new primary by now.
            pool = BlockingConnectionPool.from_url(
                url, max_connections=_CONNECTIONS, retry=Retry(NoBackoff(), 1), retry_on_error=[ReadOnlyError]
            )
        except ValueError as error:
            raise SetupError(f"pulls.redis_url: {error}") from None
        self._redis = Redis.from_pool(pool)
        self._take = self._redis.register_script(_TAKE)
        self._prefix = f"hold:{namespace}:pulls:"
        self._clock = clock
        self._failed_at: Instant | None = None
        self._cause = ""

    async def read(self, key: str, now: Instant) -> Counter | None:
        async with self._asking():
            used, resets_at = await self._redis.hmget(self._prefix + key, ["used", "resets_at"])
        return (
            Counter(int(used), Instant(int(resets_at)))
            if used and resets_at and int(resets_at) > now
            else None
        )

    async def take(self, key: str, now: Instant, resets_at: Instant, limit: int) -> tuple[bool, Counter]:
        async with self._asking():
            taken, *counter = await self._take([self._prefix + key], [now, resets_at, limit])
        return bool(taken), Counter(*counter)

    async def reset(self, key: str) -> None:
        async with self._asking():
            await self._redis.unlink(self._prefix + key)

    async def reset_all(self) -> None:
        cursor = None
        while cursor != 0:
            async with self._asking():
                cursor, keys = await self._redis.scan(cursor or 0, match=f"{self._prefix}*", count=1000)
                if keys:
                    await self._redis.unlink(*keys)

    async def close(self) -> None:
        await self._redis.aclose()

    @asynccontextmanager
    async def _asking(self) -> AsyncIterator[None]:
        if self._failed_at is not None and 0 <= self._clock.now() - self._failed_at < PAUSE:
            raise CountersDown(self._cause)
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                yield
        except (RedisError, OSError) as error:
            self._failed_at, self._cause = self._clock.now(), str(error) or "it did not answer in time"
            # A former primary has other errors too, such as MASTERDOWN, so the next try uses new connections.
            with suppress(RedisError, OSError):
                await self._redis.connection_pool.disconnect(inuse_connections=False)
            raise CountersDown(self._cause) from error
