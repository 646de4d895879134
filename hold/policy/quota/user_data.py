"""What the quota tables hold about one user, for exporting and deleting their data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock, format_day
from hold.base.did import Did
from hold.policy.quota.overrides import StoredOverride, live_overrides
from hold.policy.quota.pools import pools_of


@dataclass(frozen=True)
class QuotaData:
    db: Database
    clock: Clock

    async def export_user(self, sql: Sql, user: Did) -> Any:
        overrides = await live_overrides(sql, user, self.clock.now())
        history = await sql.all("SELECT day, used FROM usage_history WHERE subject = $1 ORDER BY day", user)
        return {
            "overrides": [StoredOverride(user, override, 0).to_json() for override in overrides],
            "pools": [pool.name for pool in await pools_of(sql, user)],
            "history": [{"date": format_day(day), "used": used} for day, used in history],
        }

    async def erase_user(self, user: Did) -> Sequence[str]:
        """Overrides and pools that could restrict the user are kept, so that erasure is no way to escape a limit."""
        kept = []
        async with self.db.write() as tx:
            await tx.run("DELETE FROM usage_history WHERE subject = $1", user)
            await tx.run("DELETE FROM quota_marks WHERE subject = $1", user)
            await tx.run("DELETE FROM quota_thresholds WHERE subject = $1", user)
            await tx.run(
                "DELETE FROM quota_overrides WHERE subject = $1 AND (rule = 'max' OR value IS NULL)", user
            )
            if await live_overrides(tx, user, self.clock.now()):
                kept.append("The operator's overrides that set or lower your limits.")
            if await pools_of(tx, user):
                kept.append("Your place in the operator's pools.")
        return kept
