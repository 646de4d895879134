"""Adding to the queue of customers to read from Stripe. `stripe_inbox.py` works through it."""

import secrets
from collections.abc import Iterable
from typing import NamedTuple

from hold.backends.db.base import Tx
from hold.base.quantities import Instant

RECEIVED = "stripe_events"


class Notice(NamedTuple):
    id: str
    customer: str | None
    charge: str | None = None


async def queue_notices(tx: Tx, now: Instant, notices: Iterable[Notice]) -> None:
    await tx.run_many(
        """INSERT INTO stripe_events (id, customer, charge, received_at, attempts, due_at)
           VALUES ($1, $2, $3, $4, 0, 0) ON CONFLICT DO NOTHING""",
        [(*notice, now) for notice in notices],
    )
    tx.announce(RECEIVED)


async def queue_customers(tx: Tx, now: Instant, customers: Iterable[str]) -> None:
    await queue_notices(tx, now, (Notice(f"sync {secrets.token_hex(12)}", each) for each in customers))
