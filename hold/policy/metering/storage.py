"""Metering storage. Each change to a repository's booked bytes is recorded in the transaction that makes it.

The ledger "books" each of a user's layers to the oldest of their repositories that has it, so none is metered twice.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from hold.backends.db.base import Tx
from hold.base.clock import DAY, HOUR, Clock
from hold.base.did import Did
from hold.base.quantities import Instant, Size
from hold.records.ledger.totals import Plan
from hold.records.pds.writer import Change

_DRIFT = """SELECT user_did, repository, SUM(bytes) FROM (
    SELECT user_did, name AS repository, booked AS bytes FROM repositories {where}
    UNION ALL SELECT user_did, repository, -bytes FROM metered_storage {where}
) AS both_counts GROUP BY user_did, repository HAVING SUM(bytes) <> 0"""


class GcRun(Protocol):
    dry_run: bool
    recounted_users: int


@dataclass(frozen=True)
class StorageMeter:
    clock: Clock

    async def on_ledger_change(self, change: Change, plan: Plan) -> None:
        changes = (
            (plan.user, name, after.booked - plan.repositories_before[name].booked)
            for name, after in plan.repositories_after.items()
        )
        await _record(change.tx, change.now, changes)

    async def follow_ledger(self, tx: Tx, user: Did | None = None) -> None:
        """Bring the meter in line with the ledger after a rebuild or recount, which does not call `on_ledger_change`.

        Any difference is recorded as a change that happened now.
        """
        if user is None:
            drift = await tx.all(_DRIFT.format(where=""))
        else:
            drift = await tx.all(_DRIFT.format(where="WHERE user_did = $1"), user)
        await _record(tx, self.clock.now(), ((row[0], row[1], row[2]) for row in drift))

    async def gc_ended(self, tx: Tx, run: GcRun) -> None:
        if run.recounted_users and not run.dry_run:
            await self.follow_ledger(tx)


async def _record(tx: Tx, now: Instant, changes: Iterable[tuple[Did, str, Size]]) -> None:
    day, time_of_day = divmod(now, DAY)
    await tx.run_many(
        """INSERT INTO metered_storage AS m (user_did, repository, day, bytes, byte_hours, byte_millis)
           VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (user_did, repository, day) DO UPDATE
           SET bytes = m.bytes + $4, byte_hours = m.byte_hours + $5, byte_millis = m.byte_millis + $6""",
        [(user, name, day, size, *divmod(size * time_of_day, HOUR)) for user, name, size in changes if size],
    )
