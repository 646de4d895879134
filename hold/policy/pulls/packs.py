"""Extra pulls that a user has bought. They never expire, and are spent once the allowance is used up.

What is bought and what is spent are in separate tables, so that a pull never waits for a purchase's transaction.
"""

from hold.backends.db.base import Database, Sql, Tx
from hold.base.did import Did


async def pulls_left(sql: Sql, did: Did) -> int:
    query = """SELECT GREATEST(p.pulls - COALESCE(s.pulls, 0), 0) FROM pull_packs p
               LEFT JOIN spent_pulls s ON s.user_did = p.user_did WHERE p.user_did = $1"""
    return await sql.value(query, did) or 0


async def add_pulls(tx: Tx, did: Did, count: int) -> None:
    await tx.run(
        """INSERT INTO pull_packs (user_did, pulls) VALUES ($1, $2)
           ON CONFLICT (user_did) DO UPDATE SET pulls = pull_packs.pulls + $2""",
        did,
        count,
    )


async def spend_pull(db: Database, did: Did) -> bool:
    """Returns whether there was one to spend."""
    return await pulls_left(db, did) > 0 and bool(
        await db.write_aside(
            """INSERT INTO spent_pulls AS s (user_did, pulls)
               SELECT user_did, 1 FROM pull_packs WHERE user_did = $1 AND pulls > 0
               ON CONFLICT (user_did) DO UPDATE SET pulls = s.pulls + 1
               WHERE s.pulls < (SELECT pulls FROM pull_packs WHERE user_did = $1) RETURNING pulls""",
            did,
        )
    )


async def forget_if_used_up(tx: Tx, did: Did) -> bool:
    """Returns whether they were. No pull then tries to change these rows."""
    if await pulls_left(tx, did):
        return False
    await tx.run("DELETE FROM pull_packs WHERE user_did = $1", did)
    await tx.run("DELETE FROM spent_pulls WHERE user_did = $1", did)
    return True
