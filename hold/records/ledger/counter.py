"""Summing a user's distinct layers from the index, and remembering the sum until their records change.

A push usually adds only layers that are numbered above all that the user had. That leaves their `stamp` as it
is, and then only the new part of the index is read.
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
        if key not in self._counting:  # callers who ask meanwhile share it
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
