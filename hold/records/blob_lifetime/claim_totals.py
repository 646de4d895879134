"""A running total for each user: the bytes of their claims that are not pending.

It only spares the exact sum when a user is far from their bound, so a wrong total never refuses anything. A replica of
an earlier release changes claims and not the totals, which is why they are recounted now and then.
"""

from collections.abc import Mapping

from hold.backends.db.base import Database, Sql, Tx
from hold.base.did import Did
from hold.base.quantities import NO_BYTES, Size


async def claim_total(sql: Sql, user: Did) -> Size:
    return await sql.value("SELECT bytes FROM claim_totals WHERE user_did = $1", user) or NO_BYTES


async def add_to_totals(tx: Tx, changes: Mapping[Did, int]) -> None:
    rows = [(user, change) for user, change in changes.items() if change]
    await tx.run_many(
        """INSERT INTO claim_totals AS t (user_did, bytes) VALUES ($1, $2)
           ON CONFLICT (user_did) DO UPDATE SET bytes = t.bytes + $2""",
        rows,
    )
    await tx.run_many("DELETE FROM claim_totals WHERE user_did = $1 AND bytes = 0", [row[:1] for row in rows])


async def errors_in_totals(sql: Sql) -> dict[Did, int]:
    """What must be added to each total that is wrong. It reads every claim."""
    rows = await sql.scan(
        """SELECT user_did, SUM(bytes) FROM (
               SELECT user_did, size AS bytes FROM claims WHERE state <> 'pending'
               UNION ALL SELECT user_did, -bytes FROM claim_totals
           ) AS amounts GROUP BY user_did HAVING SUM(bytes) <> 0"""
    )
    return {row[0]: row[1] for row in rows}


async def recount_claim_totals(db: Database) -> None:
    if await errors_in_totals(db):
        async with db.write() as tx:  # Measured again, or two recounts at once would both correct them.
            await add_to_totals(tx, await errors_in_totals(tx))
