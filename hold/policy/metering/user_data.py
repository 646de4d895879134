"""What the meters hold about one user, for exporting and deleting their data."""

import secrets
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import Clock, format_day, format_instant
from hold.base.did import Did
from hold.policy.metering.downloads import month_of, note_erasure
from hold.policy.metering.storage import StorageMeter
from hold.policy.quota.limit_alerts import forget_download_thresholds

_ERASED_PREFIX = "did:erased:"
_MONTHS = """SELECT month, SUM(bytes) FROM (
    SELECT month, bytes FROM monthly_downloads WHERE caller_did = $1
    UNION ALL SELECT month, bytes FROM batched_downloads WHERE caller_did = $1
) AS counts GROUP BY month ORDER BY month"""


@dataclass(frozen=True)
class MeteringData:
    db: Database
    clock: Clock
    meter: StorageMeter

    async def export_user(self, sql: Sql, user: Did) -> Any:
        months = await sql.all(_MONTHS, user)
        attributions = sql.stream(
            "SELECT repository, partner, attributed_at FROM attributions WHERE user_did = $1 ORDER BY 1", user
        )
        return {
            "storageChanges": _by_day(sql, "metered_storage", user),
            "egress": _by_day(sql, "metered_downloads", user),
            "downloads": [{"month": month, "bytes": size} for month, size in months],
            "attributions": (
                {"repository": name, "partner": partner, "attributedAt": format_instant(at)}
                async for name, partner, at in attributions
            ),
        }

    async def erase_user(self, user: Did) -> Sequence[str]:
        """This month's download count is kept, so that erasure is no way to reset the monthly limit."""
        month = month_of(self.clock.now())
        async with self.db.write() as tx:
            await self.meter.follow_ledger(tx, await _disguise(tx, user))
            await self.meter.follow_ledger(tx, user)  # meter anything that was pushed during the erasure
            await tx.run("DELETE FROM monthly_downloads WHERE caller_did = $1 AND month < $2", user, month)
            await tx.run("DELETE FROM batched_downloads WHERE caller_did = $1 AND month < $2", user, month)
            await note_erasure(tx, self.clock.now())
            kept = await tx.one(_MONTHS, user)
        return ["The count of the bytes that you downloaded this month, until it ends."] if kept else []

    async def prune(self) -> None:
        """Delete the download counts of past months, because the limit applies only to the current one."""
        month = month_of(self.clock.now())
        async with self.db.write() as tx:
            await tx.run("DELETE FROM monthly_downloads WHERE month < $1", month)
            await tx.run("DELETE FROM batched_downloads WHERE month < $1", month)
            await forget_download_thresholds(tx, month)


async def _disguise(tx: Tx, user: Did) -> Did:
    """Move the user's figures to a random DID and to numbered repositories, so that past reports keep their totals."""
    nobody = Did(_ERASED_PREFIX + secrets.token_hex(8))
    names = await tx.column(
        """SELECT repository FROM metered_storage WHERE user_did = $1
           UNION SELECT repository FROM metered_downloads WHERE user_did = $1
           UNION SELECT repository FROM attributions WHERE user_did = $1""",
        user,
    )
    rows = [(user, name, nobody, str(number)) for number, name in enumerate(names, 1)]
    renamed = "SET user_did = $3, repository = $4 WHERE user_did = $1 AND repository = $2"
    await tx.run_many(f"UPDATE metered_storage {renamed}", rows)
    await tx.run_many(f"UPDATE metered_downloads {renamed}", rows)
    await tx.run_many(f"UPDATE attributions {renamed}", rows)
    return nobody


async def _by_day(snapshot: Sql, table: str, user: Did) -> AsyncIterator[dict[str, Any]]:
    query = f"SELECT repository, day, bytes FROM {table} WHERE user_did = $1 ORDER BY 1, 2"
    async for name, day, size in snapshot.stream(query, user):
        yield {"repository": name, "date": format_day(day), "bytes": size}
