"""Uploads that were completed a short while ago. A caller who missed the answer can ask for it again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import HOUR, format_instant
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant, Size
from hold.records.blob_lifetime.open_uploads import Upload, size_already_had
from hold.records.blob_lifetime.queries import stored_sizes

_REMEMBERED_FOR = HOUR


async def note_completed(tx: Tx, upload: Upload, digest: Digest, now: Instant) -> None:
    statement = "INSERT INTO completed_uploads (id, user_did, digest, completed_at) VALUES ($1, $2, $3, $4)"
    await tx.run(statement, upload.id, upload.user, digest, now)


async def completed_size(sql: Sql, upload_id: str, user: Did, digest: Digest) -> Size | None:
    """None unless this upload ended with that blob, and the blob is still stored for the user."""
    query = "SELECT 1 FROM completed_uploads WHERE id = $1 AND user_did = $2 AND digest = $3"
    if not await sql.one(query, upload_id, user, digest) or await size_already_had(sql, user, digest) is None:
        return None
    return (await stored_sizes(sql, [digest])).get(digest)


async def prune_completed(db: Database, now: Instant) -> None:
    cutoff = now - _REMEMBERED_FOR
    if await db.scan("SELECT 1 FROM completed_uploads WHERE completed_at < $1 LIMIT 1", cutoff):
        async with db.write() as tx:
            await tx.run("DELETE FROM completed_uploads WHERE completed_at < $1", cutoff)


@dataclass(frozen=True)
class CompletedUploadData:
    db: Database

    async def export_user(self, sql: Sql, user: Did) -> Any:
        query = "SELECT digest, completed_at FROM completed_uploads WHERE user_did = $1 ORDER BY 2, 1"
        return [{"digest": digest, "at": format_instant(at)} for digest, at in await sql.all(query, user)]

    async def erase_user(self, user: Did) -> Sequence[str]:
        async with self.db.write() as tx:
            await tx.run("DELETE FROM completed_uploads WHERE user_did = $1", user)
        return []
