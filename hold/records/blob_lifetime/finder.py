"""The table of stored blobs. A row that is not condemned promises that the blob is in storage.

Storage is asked outside any transaction, so an answer can be out of date by the time it is written. The
count of removals guards against that: an answer is dropped if a row was removed since the question.
"""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database, Sql, Tx
from hold.backends.db.facts import read_fact, write_fact
from hold.base.clock import Clock
from hold.base.errors import Unavailable
from hold.records.blob_lifetime.claims import claim, claim_state
from hold.records.blob_lifetime.numbering import assign_ids, id_of

_REMOVALS = "blob_removals"
_BYTES = "physical_bytes"
_LOOKUPS_AT_ONCE = 16
_ATTEMPTS = 8


class BlobRow(NamedTuple):
    size: int
    touched_at: int
    condemned_until: int | None


async def blob_row(sql: Sql, digest: str) -> BlobRow | None:
    row = await sql.one("SELECT size, touched_at, condemned_until FROM blobs WHERE digest = $1", digest)
    return BlobRow(*row) if row else None


class StoredBlobs(NamedTuple):
    sizes: dict[str, int]
    ids: dict[str, int]


async def stored_blobs(sql: Sql, digests: Collection[str]) -> StoredBlobs:
    """Those digests that are known to be stored, and are not condemned."""
    query = "SELECT digest, size, digest_id FROM blobs WHERE digest = ANY($1) AND condemned_until IS NULL"
    rows = await sql.all(query, list(digests))
    return StoredBlobs({row[0]: row[1] for row in rows}, {row[0]: row[2] for row in rows})


async def stored_sizes(sql: Sql, digests: Collection[str]) -> dict[str, int]:
    return (await stored_blobs(sql, digests)).sizes


async def is_referenced(sql: Sql, digest: str, user: str | None = None) -> bool:
    query = f"SELECT 1 FROM blob_refs WHERE digest_id = {id_of('$1')}"
    if user is None:
        return await sql.one(f"{query} LIMIT 1", digest) is not None
    return await sql.one(f"{query} AND user_did = $2 LIMIT 1", digest, user) is not None


async def _count(sql: Sql, name: str) -> int:
    return int(await read_fact(sql, name) or 0)


async def _add(tx: Tx, name: str, amount: int) -> None:
    if amount:
        await write_fact(tx, name, str(await _count(tx, name) + amount))


async def removal_count(sql: Sql) -> int:
    return await _count(sql, _REMOVALS)


async def physical_bytes(sql: Sql) -> int:
    """The size of all known blobs together, each counted once, from a running total."""
    return await _count(sql, _BYTES)


async def recount_physical_bytes(db: Database) -> None:
    """Writers keep the total and the table in step, so an error seen in a snapshot is still the error."""
    async with db.snapshot() as snapshot:
        actual = await snapshot.value("SELECT COALESCE(SUM(size), 0) FROM blobs")
        error = actual - await physical_bytes(snapshot)
    if error:
        async with db.write() as tx:
            await _add(tx, _BYTES, error)


async def remove_rows(tx: Tx, digests: list[str]) -> None:
    sizes = await tx.column("DELETE FROM blobs WHERE digest = ANY($1) RETURNING size", digests)
    await _add(tx, _BYTES, -sum(sizes))
    await _add(tx, _REMOVALS, 1)


async def forget_all_blobs(tx: Tx) -> None:
    """For when the table may no longer describe storage. Each blob is then found anew."""
    await tx.run("DELETE FROM blobs")
    await write_fact(tx, _BYTES, "0")
    await _add(tx, _REMOVALS, 1)


async def drop_lapsed(tx: Tx, digests: Collection[str], now: int) -> None:
    """Forget condemned blobs whose delete can no longer land. Storage will say whether it did."""
    lapsed = await tx.column(
        "SELECT digest FROM blobs WHERE digest = ANY($1) AND condemned_until < $2", list(digests), now
    )
    if lapsed:
        await remove_rows(tx, lapsed)


async def record_upload(tx: Tx, user: str, digest: str, size: int, now: int, *, existed: bool) -> None:
    if await blob_row(tx, digest) is None:
        await _add(tx, _BYTES, size)
    await tx.run(
        """INSERT INTO blobs (digest, size, touched_at, found, uploader, digest_id) VALUES ($1, $2, $3, $4, $5, $6)
           ON CONFLICT (digest) DO UPDATE SET touched_at = GREATEST(blobs.touched_at, $3)""",
        digest,
        size,
        now,
        int(existed),
        None if existed else user,
        (await assign_ids(tx, [digest]))[digest],
    )
    if not await is_referenced(tx, digest, user):
        await claim(tx, user, {digest: size}, "pending", now)


class BlobFinder:
    def __init__(self, db: Database, store: BlobStore, clock: Clock) -> None:
        self._db = db
        self._store = store
        self._clock = clock

    async def discover(self, digests: Collection[str]) -> None:
        """Ask storage about any of these that the table lacks, and record those that are there."""
        now = self._clock.now()
        rows = await self._db.all(
            "SELECT digest, condemned_until FROM blobs WHERE digest = ANY($1)", list(digests)
        )
        lapsed = [digest for digest, until in rows if until is not None and until < now]
        if lapsed:
            async with self._db.write() as tx:
                await drop_lapsed(tx, lapsed, now)
        unknown = [*(set(digests) - {row[0] for row in rows}), *lapsed]
        for start in range(0, len(unknown), _LOOKUPS_AT_ONCE):
            await self._ask_storage(unknown[start : start + _LOOKUPS_AT_ONCE])

    async def record_found(self, sizes: Mapping[str, int], removals_before: int) -> bool:
        """Record first sight of blobs. Returns False, recording nothing, if the sighting may be stale."""
        async with self._db.write() as tx:
            if await removal_count(tx) != removals_before:
                return False
            now = self._clock.now()
            known = set(await tx.column("SELECT digest FROM blobs WHERE digest = ANY($1)", list(sizes)))
            ids = await assign_ids(tx, [digest for digest in sizes if digest not in known])
            await tx.run_many(
                "INSERT INTO blobs (digest, digest_id, size, touched_at, found) VALUES ($1, $2, $3, $4, 1)",
                [(digest, number, sizes[digest], now) for digest, number in ids.items()],
            )
            await _add(tx, _BYTES, sum(sizes[digest] for digest in ids))
            return True

    async def locate(self, digest: str) -> int | None:
        """The size of a blob that storage has now, or None if it is absent or condemned."""
        row = await blob_row(self._db, digest)
        if row is None or row.condemned_until is not None:
            await self.discover([digest])
            return (await stored_sizes(self._db, [digest])).get(digest)
        size = await self._store.size(digest)
        if size is None:
            async with self._db.write() as tx:
                # An upload since the question would have touched the row.
                if await blob_row(tx, digest) == row:
                    await remove_rows(tx, [digest])
        return size

    async def check_for(self, writer: str, digest: str) -> int | None:
        """A writer's existence check. A push that is told of a blob will not upload it, so grace restarts."""
        size = await self.locate(digest)
        if size is None or await is_referenced(self._db, digest, writer):
            return size
        async with self._db.write() as tx:
            if not await stored_sizes(tx, [digest]):
                return None
            now = self._clock.now()
            await tx.run(
                "UPDATE blobs SET touched_at = GREATEST(touched_at, $2) WHERE digest = $1", digest, now
            )
            if not await is_referenced(tx, digest):
                await claim(tx, writer, {digest: size}, "pending", now)
            elif not await is_referenced(tx, digest, writer):
                pending = await claim_state(tx, writer, digest) == "pending"
                await claim(tx, writer, {digest: size}, "pending" if pending else "seen", now)
        return size

    async def _ask_storage(self, digests: Sequence[str]) -> None:
        for _ in range(_ATTEMPTS):
            removals = await removal_count(self._db)
            sizes = await asyncio.gather(*map(self._store.size, digests))
            found = {digest: size for digest, size in zip(digests, sizes, strict=True) if size is not None}
            if not found or await self.record_found(found, removals):
                return
        raise Unavailable("CollectionInProgress", "blobs are being collected just now: try again")
