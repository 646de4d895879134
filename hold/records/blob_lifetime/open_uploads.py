"""Open uploads, and the bytes that their parts hold."""

from collections.abc import Mapping
from typing import NamedTuple

from hold.backends.blob_stores.layout import MAX_PART_NUMBER
from hold.backends.blob_stores.store import Part, Staging
from hold.backends.db.base import Sql, Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.records.blob_lifetime.claims import claimed_bytes
from hold.records.blob_lifetime.numbering import id_of

_COLUMNS = "id, user_did, handle, digest, touched_at, repository, excused, mid_chunk"


class Upload(NamedTuple):
    id: str
    user: Did
    handle: str
    digest: Digest | None
    touched_at: Instant
    repository: str | None = None
    """Set for an upload through the registry API, whose parts are segments that arrive in order."""
    excused: Size = NO_BYTES
    """While it has no digest, this many bytes count as nothing, as they may be a layer that its user already has."""
    mid_chunk: int = 0
    """1 if a request is adding to it, or if the last one broke off."""

    @property
    def staging(self) -> Staging:
        return Staging(self.id, self.handle)


async def add_upload(tx: Tx, upload: Upload) -> None:
    await tx.run(f"INSERT INTO uploads ({_COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)", *upload)


async def find_upload(sql: Sql, upload_id: str) -> Upload | None:
    row = await sql.one(f"SELECT {_COLUMNS} FROM uploads WHERE id = $1", upload_id)
    return Upload(*row) if row else None


async def uploads_of(sql: Sql, user: Did) -> list[Upload]:
    return [
        Upload(*row) for row in await sql.all(f"SELECT {_COLUMNS} FROM uploads WHERE user_did = $1", user)
    ]


async def all_uploads(sql: Sql) -> list[Upload]:
    return [Upload(*row) for row in await sql.all(f"SELECT {_COLUMNS} FROM uploads")]


async def touch_upload(tx: Tx, upload_id: str, now: Instant) -> bool:
    return await tx.run("UPDATE uploads SET touched_at = $2 WHERE id = $1", upload_id, now) > 0


async def mark_publishing(tx: Tx, upload_id: str, digest: Digest, size: Size) -> None:
    """Only for `transitions.begin_publishing`. The upload's parts have been joined, so they count as one part.

    Segments stay as they are, because another attempt to publish needs them.
    """
    await tx.run("UPDATE uploads SET publishing = $2, digest = $2 WHERE id = $1", upload_id, digest)
    await _end_reservation(tx, upload_id)
    await tx.run(
        """INSERT INTO upload_parts (upload_id, number, size) SELECT id, 1, $2 FROM uploads WHERE id = $1
           ON CONFLICT (upload_id, number) DO NOTHING""",
        upload_id,
        size,
    )


async def drop_upload(tx: Tx, upload_id: str) -> bool:
    await tx.run("DELETE FROM upload_parts WHERE upload_id = $1", upload_id)
    return await tx.run("DELETE FROM uploads WHERE id = $1", upload_id) > 0


async def part_sizes(
    sql: Sql, upload_id: str, first: int = 1, last: int = MAX_PART_NUMBER + 1
) -> dict[int, Size]:
    """The part after the last that is allowed can reserve room."""
    query = "SELECT number, size FROM upload_parts WHERE upload_id = $1 AND number BETWEEN $2 AND $3"
    return {row[0]: row[1] for row in await sql.all(query, upload_id, first, last)}


async def upload_size(sql: Sql, upload_id: str) -> Size:
    return await sql.value("SELECT SUM(size) FROM upload_parts WHERE upload_id = $1", upload_id) or NO_BYTES


async def set_part_sizes(tx: Tx, upload_id: str, sizes: Mapping[int, Size]) -> None:
    await tx.run_many(
        """INSERT INTO upload_parts (upload_id, number, size) SELECT id, $2, $3 FROM uploads WHERE id = $1
           ON CONFLICT (upload_id, number) DO UPDATE SET size = $3""",
        [(upload_id, number, size) for number, size in sizes.items()],
    )


async def segments_of(sql: Sql, upload_id: str) -> list[Part]:
    """Those that storage has. A part with no receipt only reserves room."""
    query = "SELECT number, size, receipt FROM upload_parts WHERE upload_id = $1 AND receipt IS NOT NULL ORDER BY 1"
    return [Part(*row) for row in await sql.all(query, upload_id)]


async def save_progress(tx: Tx, upload: Upload, stored: Part | None) -> None:
    """`stored` is a segment that storage has just taken."""
    await tx.run(
        "UPDATE uploads SET handle = $2, digest = $3, excused = $4, mid_chunk = $5 WHERE id = $1",
        *(upload.id, upload.handle, upload.digest, upload.excused, upload.mid_chunk),
    )
    if stored:
        statement = "UPDATE upload_parts SET receipt = $3 WHERE upload_id = $1 AND number = $2"
        await tx.run(statement, upload.id, stored.number, stored.etag)


async def note_broken_off(tx: Tx, upload_id: str) -> None:
    """Its bytes count again, since nothing will now prove the digest that the request claimed."""
    await tx.run("UPDATE uploads SET mid_chunk = 1, digest = NULL WHERE id = $1", upload_id)
    await _end_reservation(tx, upload_id)


async def _end_reservation(tx: Tx, upload_id: str) -> None:
    await tx.run("DELETE FROM upload_parts WHERE upload_id = $1 AND receipt IS NULL", upload_id)


async def size_already_had(sql: Sql, user: Did, digest: Digest | None) -> Size | None:
    """The size of a blob that the user references or has pending. Uploading it again adds nothing."""
    if digest is None:
        return None
    size: Size | None = await sql.value(
        f"""SELECT size FROM blob_refs WHERE digest_id = {id_of("$1")} AND user_did = $2
           UNION ALL SELECT size FROM claims WHERE digest_id = {id_of("$1")} AND user_did = $2 AND state = 'pending'
           LIMIT 1""",
        digest,
        user,
    )
    return size


async def staged_bytes(sql: Sql, user: Did, *, apart_from: str = "") -> Size:
    """The bytes that the user's open uploads add to their pending bytes. `apart_from` is an upload id to leave out."""
    total = NO_BYTES
    for digest, excused, size in await sql.all(
        """SELECT u.digest, u.excused, SUM(p.size) FROM uploads u JOIN upload_parts p ON p.upload_id = u.id
           WHERE u.user_did = $1 AND u.id <> $2 GROUP BY u.id, u.digest, u.excused""",
        user,
        apart_from,
    ):
        free = await size_already_had(sql, user, digest) if digest else excused
        total += max(NO_BYTES, size - (free or NO_BYTES))
    return total


async def pending_bytes(sql: Sql, user: Did, *, apart_from: str = "") -> Size:
    pending = await claimed_bytes(sql, user, "pending")
    return pending + await staged_bytes(sql, user, apart_from=apart_from)
