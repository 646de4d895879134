"""Noticing that an open Checkout can no longer help, without asking Stripe.

An override, a gift, a new quota file or anyone's push to a pool can cause that, so a job looks for it.
"""

from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.base.clock import DAY, HOUR, Clock
from hold.base.did import Did
from hold.base.errors import BadRequest, Forbidden
from hold.policy.billing.buyers import Buyers
from hold.policy.billing.customers import customers_of
from hold.policy.billing.event_queue import queue_customers
from hold.policy.billing.offers import Offer

_LIFETIME = DAY + HOUR  # Stripe closes a Checkout after a day.


@dataclass(frozen=True)
class OpenCheckouts:
    db: Database
    clock: Clock
    buyers: Buyers

    async def note(self, user: Did, offer: Offer) -> None:
        async with self.db.write() as tx:
            await tx.run(
                """INSERT INTO stripe_checkouts (user_did, kind, name, opened_at) VALUES ($1, $2, $3, $4)
                   ON CONFLICT (user_did, kind, name) DO UPDATE SET opened_at = $4""",
                *(user, offer.kind, offer.name, self.clock.now()),
            )

    async def review(self) -> None:
        """Queue the customers whose Checkout is of no use. Settling a customer closes it."""
        for row in await self.db.scan("SELECT user_did, kind, name, opened_at FROM stripe_checkouts"):
            user, kind, name, opened_at = row
            is_open = self.clock.now() < opened_at + _LIFETIME
            if is_open and await self._helps(user, kind, name):
                continue
            async with self.db.write() as tx:
                await tx.run(
                    "DELETE FROM stripe_checkouts WHERE user_did = $1 AND kind = $2 AND name = $3 AND opened_at = $4",
                    *row,
                )
                if is_open:
                    await queue_customers(tx, self.clock.now(), await customers_of(tx, user))

    async def _helps(self, user: Did, kind: str, name: str) -> bool:
        async with self.db.snapshot() as sql:
            buyer = await self.buyers.of(sql, user)
        try:
            buyer.require_gain(kind, name)
        except (BadRequest, Forbidden):
            return False
        return True
