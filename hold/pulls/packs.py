"""Extra pulls that a user has bought. They never expire, and are spent once the allowance is used up."""

from hold.db.base import Sql, Tx


async def pulls_left(sql: Sql, did: str) -> int:
    return await sql.value("SELECT pulls FROM pull_packs WHERE user_did = $1", did) or 0


async def add_pulls(tx: Tx, did: str, count: int) -> None:
    await tx.run(
        """INSERT INTO pull_packs (user_did, pulls) VALUES ($1, $2)
           ON CONFLICT (user_did) DO UPDATE SET pulls = pull_packs.pulls + $2""",
        did,
        count,
    )


async def take_back_pulls(tx: Tx, did: str, count: int) -> int:
    """Returns how many were taken, which is fewer than `count` if the rest are spent."""
    left = await pulls_left(tx, did)
    if left <= count:
        await tx.run("DELETE FROM pull_packs WHERE user_did = $1", did)
        return left
    await add_pulls(tx, did, -count)
    return count
