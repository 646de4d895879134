"""Time for the operator to mend a mistake, before the hold stops or refunds a payment that nobody told it to.

Only the user can resume a renewal, and nobody can take back a refund.
"""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.backends.db.facts import read_fact
from hold.base.clock import DAY, Clock
from hold.base.did import Did
from hold.base.quantities import Duration, Instant
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.billing.benefits import Benefit
from hold.policy.billing.causes import REASONS, Cause
from hold.policy.billing.views import view
from hold.records.blob_lifetime.unreconciled import IMPORTED_FACT

_FOR_CREW = 3 * DAY
_FOR_SETTINGS = DAY


@dataclass(frozen=True)
class Waits:
    db: Database
    clock: Clock
    alerts: Alerts
    sync_interval: Duration
    may_act: asyncio.Event

    async def for_crew(self, user: Did) -> Instant | None:
        """Until when this database may be wrong that the user is not served, or None if it is taken to be right.

        One that was restored, or that started empty by mistake, does not know who has joined or come back since.
        """
        [(found_at, changed_at)] = await self.db.all(
            "SELECT MAX(found_at), MAX(changed_at) FROM stripe_customers WHERE user_did = $1", user
        )
        since = Instant(max(found_at or 0, int(await read_fact(self.db, IMPORTED_FACT) or 0)))
        until = since + _FOR_CREW
        return until if (changed_at or 0) < since and self.clock.now() < until else None

    async def for_settings(
        self, user: Did, renewing: Sequence[Benefit], useless: Mapping[str, Cause]
    ) -> dict[str, Cause]:
        """Those of `useless` that must stop now: they have been so for a day, or are about to renew."""
        now, ripe = self.clock.now(), {}
        noted = await self._note_useless(user, list(useless))
        for each in renewing:
            if each.id not in noted:
                continue
            until = noted[each.id] + _FOR_SETTINGS
            if each.expires_at and each.expires_at > now:
                until = min(until, each.expires_at - 2 * self.sync_interval)
            if until <= now:
                ripe[each.id] = useless[each.id]
            else:
                await self.announce(each.id, user, useless[each.id], until)
        return ripe

    async def customers(self) -> set[str]:
        """Those for whom a stop or a refund is waiting."""
        rows = await self.db.scan(
            """SELECT customer FROM billing_benefits WHERE renews = 1 AND useless_since IS NOT NULL
               UNION SELECT id FROM stripe_customers WHERE unserved_since IS NOT NULL AND (
                   id IN (SELECT customer FROM billing_benefits WHERE renews = 1)
                   OR user_did IN (SELECT user_did FROM billing_invoices WHERE refund_due = 1)
               )"""
        )
        return {row[0] for row in rows}

    async def announce(self, subject: str, user: Did, cause: Cause, until: Instant) -> None:
        """Tell the operator, once for each subject and time. A restore drill plans nothing."""
        if not self.may_act.is_set():
            return
        data = view(userDid=user, cause=cause, reason=REASONS[cause], stopsAt=until)
        summary = f"The hold will stop a payment of {user} at {data['stopsAt']}, because {REASONS[cause]}."
        async with self.db.write() as tx:
            if await self.alerts.once(tx, f"billing.stop_planned {subject} {until}", _FOR_CREW):
                await self.alerts.to_operator(tx, Alert("billing.stop_planned", summary, data))

    async def _note_useless(self, user: Did, useless: list[str]) -> dict[str, Instant]:
        """Returns since when each has been useless without a break."""
        query = (
            "SELECT id, useless_since FROM billing_benefits WHERE user_did = $1 AND useless_since IS NOT NULL"
        )
        rows = await self.db.all(query, user)
        if {row[0] for row in rows} != set(useless):
            async with self.db.write() as tx:
                await tx.run(
                    """UPDATE billing_benefits
                       SET useless_since = CASE WHEN id = ANY($2) THEN COALESCE(useless_since, $3) END
                       WHERE user_did = $1""",
                    *(user, useless, self.clock.now()),
                )
                rows = await tx.all(query, user)
        return {row[0]: row[1] for row in rows}
