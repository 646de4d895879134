"""Which blobs a repository has: those that its live manifests name, and those that are linked to it.

Uploading or mounting a blob links it. A link counts only while its user references the blob or has a claim on it.
"""

from collections.abc import AsyncIterator, Collection
from typing import NamedTuple

from hold.backends.db.base import Database, Sql, Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant
from hold.records.blob_lifetime.numbering import id_of

MOST_LINKS = 100

_PAGE = 1000
_LINK_COUNTS = f"""(
    EXISTS (SELECT 1 FROM claims c WHERE c.digest_id = {id_of("l.digest")} AND c.user_did = l.user_did)
    OR EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = {id_of("l.digest")} AND r.user_did = l.user_did)
)"""
_LINKS = f"""repository_blobs l WHERE {_LINK_COUNTS}
    AND NOT EXISTS (SELECT 1 FROM takedowns t WHERE t.user_did = l.user_did AND t.digest = '')"""
# CROSS JOIN fixes the order in which SQLite reads the tables.
_REFERENCES = "blob_refs r CROSS JOIN manifests m WHERE m.digest = r.manifest AND m.user_did = r.user_did"


class Place(NamedTuple):
    """One user's repository."""

    owner: Did
    repository: str


def _is_named(digest: str) -> str:
    """`holdings` answers at once for a layer, however many manifests share it."""
    return f"""(EXISTS (
        SELECT 1 FROM holdings h WHERE h.user_did = $1 AND h.digest_id = {digest} AND h.repository = $2
    ) OR EXISTS (
        SELECT 1 FROM {_REFERENCES} AND r.digest_id = {digest} AND r.user_did = $1 AND m.repository = $2
    ))"""


async def blobs_in(sql: Sql, place: Place, digests: Collection[Digest]) -> set[Digest]:
    """Those of the digests that the repository has. Storage may have lost one."""
    query = f"""SELECT d.digest FROM digests d WHERE d.digest = ANY($3) AND (EXISTS (
        SELECT 1 FROM {_LINKS} AND l.user_did = $1 AND l.digest = d.digest AND l.repository = $2
    ) OR {_is_named("d.id")})"""
    return set(await sql.column(query, *place, list(digests)))


async def is_named_in(sql: Sql, place: Place, digest: Digest) -> bool:
    return bool(
        await sql.one(f"SELECT 1 FROM digests d WHERE d.digest = $3 AND {_is_named('d.id')}", *place, digest)
    )


async def places_with(db: Database, digest: Digest, user: Did) -> list[Place]:
    """Every repository whose manifests name the blob, and those of this user that it is linked to."""
    rows = await db.scan(
        f"""SELECT m.user_did, m.repository FROM {_REFERENCES} AND r.digest_id = {id_of("$1")}
            UNION SELECT l.user_did, l.repository FROM {_LINKS} AND l.user_did = $2 AND l.digest = $1""",
        digest,
        user,
    )
    return [Place(*row) for row in rows]


async def link_blob(tx: Tx, place: Place, digest: Digest, now: Instant) -> None:
    """A link costs nothing, so only a blob's newest links stay. A repository whose manifest names it needs none."""
    await tx.run(
        """DELETE FROM repository_blobs WHERE user_did = $1 AND digest = $2 AND repository NOT IN (
               SELECT repository FROM repository_blobs WHERE user_did = $1 AND digest = $2
               ORDER BY linked_at DESC LIMIT $3
           )""",
        *(place.owner, digest, MOST_LINKS - 1),
    )
    await tx.run(
        """INSERT INTO repository_blobs (user_did, repository, digest, linked_at) VALUES ($1, $2, $3, $4)
           ON CONFLICT (user_did, digest, repository) DO UPDATE SET linked_at = $4""",
        *(*place, digest, now),
    )


async def unlink_blob(tx: Tx, place: Place, digest: Digest) -> None:
    await tx.run(
        "DELETE FROM repository_blobs WHERE user_did = $1 AND repository = $2 AND digest = $3", *place, digest
    )


async def linked_repositories(sql: Sql, user: Did, digest: Digest) -> list[str]:
    return await sql.column(
        "SELECT repository FROM repository_blobs WHERE user_did = $1 AND digest = $2", user, digest
    )


async def links_of(snapshot: Sql, user: Did) -> AsyncIterator[tuple[str, Digest]]:
    query = "SELECT repository, digest FROM repository_blobs WHERE user_did = $1 ORDER BY 1, 2"
    async for repository, digest in snapshot.stream(query, user):
        yield repository, digest


async def unlink_all(tx: Tx, user: Did) -> None:
    await tx.run("DELETE FROM repository_blobs WHERE user_did = $1", user)


async def prune_links(db: Database) -> None:
    stale = f"SELECT user_did, digest FROM repository_blobs l WHERE NOT {_LINK_COUNTS}"
    after = ("", "")
    while rows := await db.scan(
        f"{stale} AND (user_did, digest) > ($1, $2) ORDER BY 1, 2 LIMIT {_PAGE}", *after
    ):
        async with db.write() as tx:
            await tx.run_many(
                f"DELETE FROM repository_blobs AS l WHERE user_did = $1 AND digest = $2 AND NOT {_LINK_COUNTS}",
                [tuple(row) for row in rows],
            )
        after = (rows[-1][0], rows[-1][1])
