"""A number for each digest in use, given at first sight.

Digests are random, so in an index keyed by digest each row of a push would land on a different page of the
database. A push's blobs were uploaded together, so their numbers are close. In an index keyed by number its rows
share a few pages, however large the table is.
"""

from collections.abc import Collection

from hold.backends.db.base import Database, Sql, Tx
from hold.base.digest import Digest

_PAGE = 1000
_UNUSED = """NOT EXISTS (SELECT 1 FROM blobs b WHERE b.digest = digests.digest)
    AND NOT EXISTS (SELECT 1 FROM blob_refs r WHERE r.digest_id = digests.id)
    AND NOT EXISTS (SELECT 1 FROM claims c WHERE c.digest_id = digests.id)"""


def id_of(digest: str) -> str:
    """SQL for the number of the digest in an argument or column. NULL if it has none."""
    return f"(SELECT d.id FROM digests d WHERE d.digest = {digest})"


async def find_ids(sql: Sql, digests: Collection[Digest]) -> dict[Digest, int]:
    """The number of each digest that has one. A digest without a number has no blob row, reference or claim."""
    rows = await sql.all("SELECT digest, id FROM digests WHERE digest = ANY($1)", list(digests))
    return {row[0]: row[1] for row in rows}


async def assign_ids(tx: Tx, digests: Collection[Digest]) -> dict[Digest, int]:
    ids = await find_ids(tx, digests)
    if new := [digest for digest in dict.fromkeys(digests) if digest not in ids]:
        rows = list(enumerate(new, await tx.value("SELECT COALESCE(MAX(id), 0) + 1 FROM digests")))
        await tx.run_many("INSERT INTO digests (id, digest) VALUES ($1, $2)", rows)
        ids.update((digest, number) for number, digest in rows)
    return ids


async def drop_unused_ids(db: Database) -> None:
    query = f"SELECT digest, id FROM digests WHERE digest > $1 AND {_UNUSED} ORDER BY digest LIMIT $2"
    after = ""
    while rows := await db.scan(query, after, _PAGE):
        async with db.write() as tx:
            await tx.run(f"DELETE FROM digests WHERE id = ANY($1) AND {_UNUSED}", [row[1] for row in rows])
        after = rows[-1][0]


async def misnumbered_blobs(sql: Sql) -> list[Digest]:
    """Up to a page of the blobs whose row has the wrong number. GC would not see their references."""
    return await sql.column(
        f"""SELECT digest FROM blobs b
            WHERE NOT EXISTS (SELECT 1 FROM digests d WHERE d.id = b.digest_id AND d.digest = b.digest) LIMIT {_PAGE}"""
    )


async def renumber_blobs(tx: Tx) -> None:
    while misnumbered := await misnumbered_blobs(tx):
        numbers = await assign_ids(tx, misnumbered)
        await tx.run_many("UPDATE blobs SET digest_id = $2 WHERE digest = $1", list(numbers.items()))
