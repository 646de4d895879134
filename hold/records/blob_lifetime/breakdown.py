"""What the stored bytes are there for."""

from typing import NamedTuple

from hold.backends.db.base import Sql
from hold.base.quantities import NO_BYTES, Size
from hold.records.removals.held_blobs import is_taken_down, trashed_blobs

_REFERENCE = "SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id"


class StoredBytes(NamedTuple):
    """Each blob counts once, under the first of these that applies. Together they are the physical bytes."""

    layers: Size = NO_BYTES
    metadata: Size = NO_BYTES
    """Configs and manifests that nobody is charged for."""
    trash: Size = NO_BYTES
    taken_down: Size = NO_BYTES
    pending: Size = NO_BYTES
    """Uploaded, and in no manifest yet."""
    waiting: Size = NO_BYTES
    """Nothing needs these any more, and GC deletes them after their grace."""


async def stored_bytes(snapshot: Sql) -> StoredBytes:
    """It reads every blob's row."""
    rows = await snapshot.all(
        f"""SELECT CASE
                WHEN EXISTS ({_REFERENCE} AND r.rkey <> '') THEN 'layers'
                WHEN EXISTS ({_REFERENCE}) THEN 'metadata'
                WHEN {trashed_blobs()} THEN 'trash'
                WHEN {is_taken_down("b.digest")} THEN 'taken_down'
                WHEN EXISTS (SELECT 1 FROM claims c WHERE c.digest_id = b.digest_id AND c.state = 'pending')
                    THEN 'pending'
                ELSE 'waiting'
            END, SUM(b.size) FROM blobs b GROUP BY 1"""
    )
    return StoredBytes(**{row[0]: row[1] for row in rows})
