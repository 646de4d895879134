"""Extra pulls that a user has bought. They never expire, and are spent once the allowance is used up."""

from hold.backends.db.base import Sql, Tx
from hold.base.did import Did


async def pulls_left(sql: Sql, did: Did) -> int:
    return await sql.value("SELECT pulls FROM pull_packs WHERE user_did = $1", did) or 0


async def add_pulls(tx: Tx, did: Did, count: int) -> None:
    await tx.run(
        """INSERT INTO pull_packs (user_did, pulls) VALUES ($1, $2)
           ON CONFLICT (user_did) DO UPDATE SET pulls = pull_packs.pulls + $2""",
        did,
        count,
    )


async def spend_pull(tx: Tx, did: Did) -> bool:
    """Returns whether there was one to spend."""
    left = await tx.value(
        "UPDATE pull_packs SET pulls = pulls - 1 WHERE user_did = $1 AND pulls > 0 RETURNING pulls", did
    )
    if left == 0:
        await tx.run("DELETE FROM pull_packs WHERE user_did = $1", did)
    return left is not None
