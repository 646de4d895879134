"""Finding out whether a blob is stored, by asking storage and bringing its row in line with the answer.

Storage is asked outside any transaction, so its answer can be out of date by the time that it is written. An
answer is therefore dropped, and storage is asked again, if any blob's row was removed in between.
"""

import asyncio
from collections.abc import Collection, Mapping, Sequence

from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import Unavailable
from hold.base.quantities import Size
from hold.records.blob_lifetime import transitions
from hold.records.blob_lifetime.queries import blob_row, is_referenced, stored_sizes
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
            return await transitions.record_found(tx, sizes, removals_before, self._clock.now())

    async def locate(self, digest: Digest) -> Size | None:
        """The size of a blob that storage has now. None if it is absent, or is being deleted."""
        row = await blob_row(self._db, digest)
        if row is None or not row.is_stored:
            await self.discover([digest])
            return (await stored_sizes(self._db, [digest])).get(digest)
        size = await self._store.size(digest)
        if size is None:
            async with self._db.write() as tx:
                # If the blob was uploaded again after storage answered, its row has changed and must stay.
                if await blob_row(tx, digest) == row:
                    await transitions.forget(tx, [digest])
        return size

    async def check_for(self, writer: Did, digest: Digest) -> Size | None:
        """Like `locate`, for a writer who will rely on the blob instead of uploading it."""
        size = await self.locate(digest)
        if size is None or await is_referenced(self._db, digest, writer):
            return size
        async with self._db.write() as tx:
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
