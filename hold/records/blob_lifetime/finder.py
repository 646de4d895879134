"""Finding out whether a blob is stored, by asking storage and bringing its row in line with the answer.

Storage is asked outside any transaction, so its answer can be out of date by the time that it is written. An
answer is therefore dropped, and storage is asked again, if any blob's row was removed in between.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence

from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import NotFound, Unavailable
from hold.base.quantities import Size
from hold.records.blob_lifetime import transitions
from hold.records.blob_lifetime.queries import blob_row, is_referenced, is_withheld, stored_sizes
from hold.records.blob_lifetime.states import is_lapsed_at
from hold.records.blob_lifetime.totals import removal_count

_LOOKUPS_AT_ONCE = 16
_ATTEMPTS = 8


class BlobFinder:
    def __init__(self, db: Database, store: BlobStore, clock: Clock) -> None:
        self._db = db
        self._store = store
        self._clock = clock

    async def discover(self, digests: Collection[Digest]) -> None:
        """Ask storage about each digest that has no row or is LAPSED, and record the blobs that storage has."""
        now = self._clock.now()
        rows = await self._db.all(
            f"SELECT digest, {is_lapsed_at('$2')} FROM blobs WHERE digest = ANY($1)", list(digests), now
        )
        lapsed = [digest for digest, is_lapsed in rows if is_lapsed]
        if lapsed:
            async with self._db.write() as tx:
                await transitions.forget_lapsed(tx, lapsed, now)
        unknown = [*(set(digests) - {row[0] for row in rows}), *lapsed]
        for start in range(0, len(unknown), _LOOKUPS_AT_ONCE):
            await self._ask_storage(unknown[start : start + _LOOKUPS_AT_ONCE])

    async def record_found(self, sizes: Mapping[Digest, Size], removals_before: int) -> bool:
        """Record blobs that storage listed. Returns False, and records nothing, if one may have been deleted since."""
        async with self._db.write() as tx:
            doubtful = await transitions.record_found(tx, sizes, removals_before, self._clock.now())
        for digest in doubtful or ():
            await self.verify(digest)
        return doubtful is not None

    async def locate(self, digest: Digest) -> Size | None:
        """The size of a blob that storage has now. None if it is absent or damaged, or is being deleted."""
        row = await blob_row(self._db, digest)
        if row is None or not row.is_stored:
            await self.discover([digest])
        elif (size := await self._store.size(digest)) == row.last_seen_size:
            return size if row.damaged_size is None else None
        elif size is None:
            async with self._db.write() as tx:
                # If the blob was uploaded again after storage answered, its row has changed and must stay.
                if await blob_row(tx, digest) == row:
                    await transitions.forget(tx, [digest])
            return None
        elif row.found or size == row.size:  # Storage may be right, and the row wrong or out of date.
            await self.verify(digest)
        else:
            async with self._db.write() as tx:
                await transitions.record_condition(tx, digest, row, size, intact=False)
        return (await stored_sizes(self._db, [digest])).get(digest)

    async def verify(self, digest: Digest) -> bool | None:
        """Hash a blob, and note whether it is damaged. Returns whether it is intact, or None if it is absent."""
        row = await blob_row(self._db, digest)
        try:
            found = await self._store.rehash(digest)
        except NotFound:
            return None
        intact = found.digest == digest
        if row and (row.last_seen_size, row.damaged_size is None) != (found.size, intact):
            async with self._db.write() as tx:
                await transitions.record_condition(tx, digest, row, found.size, intact=intact)
        return intact

    async def check_for(
        self, writer: Did, digest: Digest, has_room: Callable[[Sql], Awaitable[bool]]
    ) -> Size | None:
        """Like `locate`, for a writer who will rely on the blob instead of uploading it.

        A check keeps a blob that nobody references. So such a blob is found only if the writer `has_room` for it.
        """
        size = await self.locate(digest)
        if size is None or await is_referenced(self._db, digest, writer):
            return size
        async with self._db.write() as tx:
            if not await is_referenced(tx, digest) and (
                await is_withheld(tx, digest, writer) or not await has_room(tx)
            ):
                return None
            is_stored = await transitions.record_check(tx, writer, digest, size, self._clock.now())
        return size if is_stored else None

    async def _ask_storage(self, digests: Sequence[Digest]) -> None:
        for _ in range(_ATTEMPTS):
            removals = await removal_count(self._db)
            sizes = await asyncio.gather(*map(self._store.size, digests))
            found = {digest: size for digest, size in zip(digests, sizes, strict=True) if size is not None}
            if not found or await self.record_found(found, removals):
                return
        raise Unavailable("CollectionInProgress", "blobs are being collected just now: try again")
