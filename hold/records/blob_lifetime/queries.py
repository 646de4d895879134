"""Questions about blobs that the database can answer without asking storage."""

from collections.abc import Collection
from typing import NamedTuple

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant, Size
from hold.records.blob_lifetime.numbering import id_of
from hold.records.blob_lifetime.states import IS_STORED
from hold.records.removals.held_blobs import is_taken_down


class BlobRow(NamedTuple):
    size: Size
    touched_at: Instant
    """When the blob's grace period last started. GC keeps an unused blob until that period ends."""
    is_stored: bool
    found: bool
    """It was in storage before this database knew of it, so its size has not been verified."""
    damaged_size: Size | None
    """If it is damaged, the size that storage had when that was found."""

    @property
    def last_seen_size(self) -> Size:
        return self.size if self.damaged_size is None else self.damaged_size


class StoredBlobs(NamedTuple):
    sizes: dict[Digest, Size]
    ids: dict[Digest, int]


_ROW = f"size, touched_at, {IS_STORED}, found, damaged_size"
_IS_USABLE = f"{IS_STORED} AND damaged_size IS NULL"
# The blobs of a manifest that is taken down can be used again only by someone who has the bytes themselves.
_IS_WITHHELD = f"""{is_taken_down("b.digest")}
    AND NOT EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id)
    AND NOT EXISTS (SELECT 1 FROM claims c WHERE c.digest_id = b.digest_id AND c.user_did = $2)"""


def _row(size: Size, touched_at: Instant, is_stored: int, found: int, damaged_size: Size | None) -> BlobRow:
    return BlobRow(size, touched_at, bool(is_stored), bool(found), damaged_size)


async def blob_row(sql: Sql, digest: Digest) -> BlobRow | None:
    row = await sql.one(f"SELECT {_ROW} FROM blobs WHERE digest = $1", digest)
    return _row(*row) if row else None


async def stored_blobs(
    sql: Sql, digests: Collection[Digest], usable_by: Did | None = None, exempt: Collection[Digest] = ()
) -> StoredBlobs:
    """The size and number of each digest whose blob is stored and not damaged. A manifest may reference only those.

    With `usable_by`, blobs that a takedown withholds from that user are left out, unless they are `exempt`.
    """
    query = f"SELECT digest, size, digest_id FROM blobs b WHERE digest = ANY($1) AND {_IS_USABLE}"
    if usable_by:
        query += f" AND (NOT ({_IS_WITHHELD}) OR digest = ANY($3))"
        rows = await sql.all(query, list(digests), usable_by, list(exempt))
    else:
        rows = await sql.all(query, list(digests))
    return StoredBlobs({row[0]: row[1] for row in rows}, {row[0]: row[2] for row in rows})


async def is_withheld(sql: Sql, digest: Digest, user: Did) -> bool:
    return bool(await sql.one(f"SELECT 1 FROM blobs b WHERE digest = $1 AND {_IS_WITHHELD}", digest, user))


async def were_all_found(sql: Sql, digests: Collection[Digest]) -> bool:
    """Whether storage had each of these blobs before this database knew of it."""
    return not await sql.one(
        "SELECT 1 FROM blobs WHERE digest = ANY($1) AND found = 0 LIMIT 1", list(digests)
    )


async def damaged_blobs(db: Database, *, referenced: bool = False) -> list[Digest]:
    query = "SELECT digest FROM blobs b WHERE damaged_size IS NOT NULL"
    needed = " AND EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id)"
    return [digest for (digest,) in await db.scan(query + needed * referenced)]


async def stored_sizes(sql: Sql, digests: Collection[Digest]) -> dict[Digest, Size]:
    return (await stored_blobs(sql, digests)).sizes


async def unreferenced_sizes(sql: Sql, user: Did, digests: Collection[Digest]) -> dict[Digest, Size]:
    """Those of the blobs that storage has and that none of the user's manifests references."""
    rows = await sql.all(
        """SELECT digest, size FROM blobs b WHERE digest = ANY($2)
           AND NOT EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id AND r.user_did = $1)""",
        user,
        list(digests),
    )
    return {row[0]: row[1] for row in rows}


async def is_referenced(sql: Sql, digest: Digest, user: Did | None = None) -> bool:
    query = f"SELECT 1 FROM blob_refs WHERE digest_id = {id_of('$1')}"
    if user is None:
        return await sql.one(f"{query} LIMIT 1", digest) is not None
    return await sql.one(f"{query} AND user_did = $2 LIMIT 1", digest, user) is not None


async def rows_between(sql: Sql, after: str, through: str, limit: int) -> dict[Digest, BlobRow]:
    """The rows in a range of digests, in order."""
    query = f"SELECT digest, {_ROW} FROM blobs WHERE digest > $1 AND digest <= $2 ORDER BY digest LIMIT $3"
    return {digest: _row(*row) for digest, *row in await sql.all(query, after, through, limit)}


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
