"""What the trash and takedowns mean for a blob: how long it is kept, whether it is served, and whom it counts for.

The functions that return SQL take the column or parameter that has the blob's digest.
"""

from typing import NamedTuple

from hold.backends.db.base import Database, Sql
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Instant, Size

# CROSS JOIN fixes the order in which SQLite reads the tables.
_ENTRIES_OF_BLOB = "removed_blobs rb CROSS JOIN removed_manifests rm WHERE rm.id = rb.entry AND rb.digest ="
# Trash that has been taken down since stays for the operator's sake, and no longer counts as the user's.
_IS_TRASH = "rm.trash_until IS NOT NULL AND rm.taken_down_until IS NULL"


def has_entry(digest: str, condition: str) -> str:
    """Whether an entry `rm` that meets the condition names the blob."""
    return f"EXISTS (SELECT 1 FROM {_ENTRIES_OF_BLOB} {digest} AND {condition})"


def in_trash_of(digest: str, user: str) -> str:
    return has_entry(digest, f"{_IS_TRASH} AND rm.user_did = {user}")


def is_taken_down(digest: str) -> str:
    return has_entry(digest, "rm.taken_down_until IS NOT NULL")


def trashed_blobs(user: str | None = None) -> str:
    """A condition on `blobs b`: it is named by the trash of this user, or of anyone."""
    return f"""b.digest IN (SELECT rb.digest FROM removed_manifests rm CROSS JOIN removed_blobs rb
        WHERE rb.entry = rm.id AND {_IS_TRASH} {f"AND rm.user_did = {user}" if user else ""})"""


class Holder(NamedTuple):
    user: Did
    manifest: Digest
    until: Instant


async def holders_of(sql: Sql, digest: Digest, limit: int) -> list[Holder]:
    """The trashed and taken-down manifests that name a blob. The one that keeps it longest is first."""
    rows = await sql.all(
        f"""SELECT rm.user_did, rm.digest, GREATEST(COALESCE(rm.trash_until, 0), COALESCE(rm.taken_down_until, 0))
            FROM {_ENTRIES_OF_BLOB} $1 AND COALESCE(rm.trash_until, rm.taken_down_until) IS NOT NULL
            ORDER BY 3 DESC LIMIT $2""",
        digest,
        limit,
    )
    return [Holder(*row) for row in rows]


async def is_hidden(sql: Sql, digest: Digest) -> bool:
    """Whether no live manifest needs the blob, and it belongs to the trash or to something that is taken down."""
    return bool(
        await sql.one(
            f"""SELECT 1 FROM digests d WHERE digest = $1
                AND NOT EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = d.id) AND (
                    {has_entry("$1", "COALESCE(rm.trash_until, rm.taken_down_until) IS NOT NULL")}
                    OR EXISTS (SELECT 1 FROM claims c CROSS JOIN takedowns t
                               WHERE c.digest_id = d.id AND t.user_did = c.user_did AND t.digest = '')
                )""",
            digest,
        )
    )


async def trash_bytes(sql: Sql, user: Did | None = None) -> Size:
    """The stored bytes that the user's trash names and their live manifests do not. With no user, the same for all."""
    reference = "SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id" + " AND r.user_did = $1" * bool(
        user
    )
    query = f"SELECT SUM(size) FROM blobs b WHERE {trashed_blobs(user and '$1')} AND NOT EXISTS ({reference})"
    return await sql.value(query, *filter(None, [user])) or NO_BYTES


async def trash_by_entry(sql: Sql, user: Did) -> dict[int, dict[Digest, Size]]:
    """The blobs that `trash_bytes` counts for the user, by the id of each entry in their trash, oldest first."""
    entries: dict[int, dict[Digest, Size]] = {}
    for number, digest, size in await sql.all(
        f"""SELECT rm.id, b.digest, b.size FROM removed_manifests rm LEFT JOIN removed_blobs rb ON rb.entry = rm.id
           LEFT JOIN blobs b ON b.digest = rb.digest
               AND NOT EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = b.digest_id AND r.user_did = $1)
           WHERE rm.user_did = $1 AND {_IS_TRASH} ORDER BY rm.id""",
        user,
    ):
        entries.setdefault(number, {}).update({digest: size} if digest else {})
    return entries


async def lost_blobs(db: Database, limit: int) -> list[tuple[Did, Digest, Digest]]:
    """The owner, the manifest and the blob, where the trash or a takedown should keep a blob that storage lacks."""
    rows = await db.scan(
        """SELECT rm.user_did, rm.digest, rb.digest FROM removed_manifests rm JOIN removed_blobs rb ON rb.entry = rm.id
           WHERE COALESCE(rm.trash_until, rm.taken_down_until) IS NOT NULL
           AND NOT EXISTS (SELECT 1 FROM blobs b WHERE b.digest = rb.digest) LIMIT $1""",
        limit,
    )
    return [(row[0], row[1], row[2]) for row in rows]


async def users_with_trash(sql: Sql) -> list[Did]:
    return await sql.column("SELECT DISTINCT user_did FROM removed_manifests WHERE trash_until IS NOT NULL")


async def has_trash(sql: Sql, user: Did) -> bool:
    return bool(
        await sql.one(
            "SELECT 1 FROM removed_manifests WHERE user_did = $1 AND trash_until IS NOT NULL LIMIT 1", user
        )
    )
