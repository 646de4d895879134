"""Questions about blobs that the database can answer without asking storage."""

from collections.abc import Collection
from typing import NamedTuple

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant, Size
from hold.records.blob_lifetime.numbering import id_of
from hold.records.blob_lifetime.states import IS_STORED


class BlobRow(NamedTuple):
    size: Size
    touched_at: Instant
    """When the blob's grace period last started. GC keeps an unused blob until that period ends."""
    is_stored: bool


class StoredBlobs(NamedTuple):
    sizes: dict[Digest, Size]
    ids: dict[Digest, int]


async def blob_row(sql: Sql, digest: Digest) -> BlobRow | None:
    row = await sql.one(f"SELECT size, touched_at, {IS_STORED} FROM blobs WHERE digest = $1", digest)
    return BlobRow(row[0], row[1], bool(row[2])) if row else None


async def stored_blobs(sql: Sql, digests: Collection[Digest]) -> StoredBlobs:
    """The size and number of each digest whose blob is stored. A manifest may reference only stored blobs."""
    query = f"SELECT digest, size, digest_id FROM blobs WHERE digest = ANY($1) AND {IS_STORED}"
    rows = await sql.all(query, list(digests))
    return StoredBlobs({row[0]: row[1] for row in rows}, {row[0]: row[2] for row in rows})


async def stored_sizes(sql: Sql, digests: Collection[Digest]) -> dict[Digest, Size]:
    return (await stored_blobs(sql, digests)).sizes


async def is_referenced(sql: Sql, digest: Digest, user: Did | None = None) -> bool:
    query = f"SELECT 1 FROM blob_refs WHERE digest_id = {id_of('$1')}"
    if user is None:
        return await sql.one(f"{query} LIMIT 1", digest) is not None
    return await sql.one(f"{query} AND user_did = $2 LIMIT 1", digest, user) is not None


async def rows_between(sql: Sql, after: str, through: str, limit: int) -> dict[Digest, bool]:
    """The digests in a range that have a row, in order, and whether each is stored."""
    rows = await sql.all(
        f"SELECT digest, {IS_STORED} FROM blobs WHERE digest > $1 AND digest <= $2 ORDER BY digest LIMIT $3",
        after,
        through,
        limit,
    )
    return {digest: bool(is_stored) for digest, is_stored in rows}


async def missing_blobs(db: Database, after: str, limit: int) -> list[Digest]:
    """Blobs that a manifest references and that have no row, in order."""
    rows = await db.scan(
        """SELECT digest FROM digests d WHERE digest > $1
           AND NOT EXISTS (SELECT 1 FROM blobs b WHERE b.digest = d.digest)
           AND EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = d.id) ORDER BY digest LIMIT $2""",
        after,
        limit,
    )
    return [digest for (digest,) in rows]
