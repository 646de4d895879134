"""Summing a user's distinct layers from the index, and caching the sum until their records change.

Each digest has a number (see `blob_lifetime/numbering.py`), and a push usually adds only layers with higher numbers
than any that the user had. Then only the new layers are summed, and added to the cached sum. Any other gain or loss
of a layer changes the user's `stamp`, a version number in the table `usage`, and all their layers are summed again.
"""

import asyncio
from typing import NamedTuple

from hold.backends.db.base import Database, Tx
from hold.base.did import Did
from hold.base.quantities import NO_BYTES, Size

_CACHED_USERS = 20_000
_VERSION = (
    "SELECT stamp, (SELECT MAX(digest_id) FROM holdings WHERE user_did = $1) FROM usage WHERE user_did = $1"
)


class Count(NamedTuple):
    blobs: int = 0
    size: Size = NO_BYTES
    stamp: int | None = None
    highest_id: int | None = None


async def invalidate_cached_sums(tx: Tx) -> None:
    """Make every running replica sum each user's layers afresh."""
    await tx.run("UPDATE usage SET stamp = stamp + 1")


class UsageCounter:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._counts: dict[Did, Count] = {}
        self._counting: dict[tuple[Did, int, int | None], asyncio.Task[Count]] = {}

    async def count(self, user: Did) -> Count:
        version = await self._db.one(_VERSION, user)
        if version is None:
            return Count()
        known = self._counts.get(user, Count())
        if (known.stamp, known.highest_id) == version:
            return known
        key = (user, version[0], version[1])
        if key not in self._counting:  # callers who ask while a sum is under way wait for that same sum
            self._counting[key] = asyncio.create_task(self._sum(user, known))
            self._counting[key].add_done_callback(lambda _: self._counting.pop(key))
        return await asyncio.shield(self._counting[key])

    async def _sum(self, user: Did, known: Count) -> Count:
        async with self._db.snapshot() as sql:
            stamp, highest_id = await sql.one(_VERSION, user) or (None, None)
            earlier = known if known.stamp == stamp else Count()
            [(blobs, size)] = await sql.all(
                """SELECT COUNT(*), COALESCE(SUM(size), 0) FROM (
                       SELECT MAX(size) AS size FROM holdings WHERE user_did = $1 AND digest_id > $2 GROUP BY digest_id
                   ) AS layers""",
                user,
                earlier.highest_id or 0,
            )
        if len(self._counts) >= _CACHED_USERS:
            self._counts.clear()
        count = self._counts[user] = Count(earlier.blobs + blobs, earlier.size + size, stamp, highest_id)
        return count
