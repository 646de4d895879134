"""The record of each blob that was deleted: when, why, and the last manifest that needed it."""

from collections.abc import AsyncIterator, Collection
from typing import Literal, NamedTuple

from hold.backends.db.base import Database, Sql, Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant, Size

Cause = Literal["gc", "release", "trash-emptied", "room-needed"]

_COLUMNS = "digest, size, deleted_at, cause, run, last_user, last_manifest"
_BATCH = 5000


class DeletedBlob(NamedTuple):
    digest: Digest
    size: Size
    deleted_at: Instant
    cause: Cause
    run: int | None
    last_user: Did | None
    """None if no manifest ever needed it, or if that user's data has been erased."""
    last_manifest: Digest | None


async def log_deletions(
    tx: Tx, digests: Collection[Digest], now: Instant, cause: Cause, run: int | None
) -> None:
    """Call it while the blobs still have their rows. Only a blob's latest deletion is kept."""
    await tx.run("DELETE FROM deleted_blobs WHERE digest = ANY($1)", list(digests))
    await tx.run(
        f"""INSERT INTO deleted_blobs ({_COLUMNS})
            SELECT digest, size, $2, $3, $4, last_user, last_manifest FROM blobs WHERE digest = ANY($1)""",
        *(list(digests), now, cause, run),
    )


async def find_deletion(sql: Sql, digest: Digest) -> DeletedBlob | None:
    row = await sql.one(f"SELECT {_COLUMNS} FROM deleted_blobs WHERE digest = $1", digest)
    return DeletedBlob(*row) if row else None


async def deletions_of(snapshot: Sql, user: Did) -> AsyncIterator[DeletedBlob]:
    query = f"SELECT {_COLUMNS} FROM deleted_blobs WHERE last_user = $1 ORDER BY deleted_at, digest"
    async for row in snapshot.stream(query, user):
        yield DeletedBlob(*row)


async def erase_last_user(tx: Tx, user: Did) -> None:
    """Also from the blobs that are still stored, or their deletion would put the DID back in the log."""
    erased = "SET last_user = NULL, last_manifest = NULL WHERE last_user = $1"
    await tx.run(f"UPDATE deleted_blobs {erased}", user)
    await tx.run(f"UPDATE blobs {erased}", user)


async def prune_deletions(db: Database, before: Instant) -> None:
    old = "SELECT digest FROM deleted_blobs WHERE deleted_at < $1 LIMIT $2"
    while await db.one(old, before, 1):
        async with db.write() as tx:
            await tx.run(f"DELETE FROM deleted_blobs WHERE digest IN ({old})", before, _BATCH)
