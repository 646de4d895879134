"""The queue of Stripe's events. They arrive by webhook, and `sync` fetches any that were missed.

An event's content is never applied. It only says which customer to read again from Stripe, so it does not matter
if events come out of order or twice.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import structlog

from hold.backends.db.base import Database, Tx
from hold.backends.db.facts import read_fact, write_fact
from hold.base.clock import DAY, HOUR, SECOND, Clock
from hold.base.did import Did
from hold.base.errors import BadRequest, HoldError
from hold.base.quantities import Instant
from hold.policy.billing.customers import Customers, customers_of
from hold.policy.billing.event_queue import RECEIVED, Notice, queue_customers, queue_notices
from hold.policy.billing.renewals import Renewals
from hold.policy.billing.stripe_api import StripeApi
from hold.policy.billing.worker import keep_working

log = structlog.get_logger()

EVENT_TYPES = (
    "checkout.session.completed",
    "checkout.session.async_payment_succeeded",
    "checkout.session.async_payment_failed",
    "customer.subscription.created",
    "customer.subscription.updated",
    "customer.subscription.deleted",
    "customer.subscription.paused",
    "customer.subscription.resumed",
    "invoice.paid",
    "invoice.payment_failed",
    "invoice.voided",
    "charge.pending",
    "charge.refunded",
    "refund.updated",
    "refund.failed",
    "charge.dispute.created",
    "charge.dispute.updated",
    "charge.dispute.closed",
)

_SYNCED_FACT = "stripe_synced_at"
_KEY_FACT = "stripe_key_digest"
_EVENT_LIFETIME = 30 * DAY  # Stripe lists no older ones
_OVERLAP = HOUR  # for clocks that differ, and events that are listed late
_FIRST_RETRY = 10 * SECOND
_BATCH = 200


@dataclass(frozen=True)
class StripeInbox:
    db: Database
    clock: Clock
    stripe: StripeApi
    customers: Customers
    renewals: Renewals

    async def receive(self, body: bytes, signature: str | None) -> None:
        """Returns once the event is on disk. It asks nothing of Stripe."""
        if notice := _notice_of(self.stripe.verified_event(body, signature)):
            async with self.db.write() as tx:
                await queue_notices(tx, self.clock.now(), [notice])

    async def run(self) -> None:
        await keep_working(self.db, self.clock, RECEIVED, self._work)

    async def follow_mode(self) -> None:
        """At each start, since that is when the key can go from test mode to live mode."""
        customers = set(await self.customers.in_doubt())
        if customers or await read_fact(self.db, _KEY_FACT) != self.stripe.key_digest:
            async with self.db.write() as tx:
                await queue_customers(tx, self.clock.now(), customers | await self._note_key(tx))

    async def waiting(self) -> int:
        return int(await self.db.value("SELECT COUNT(*) FROM stripe_events WHERE due_at IS NOT NULL"))

    async def sync_user(self, user: Did) -> None:
        for customer in await customers_of(self.db, user):
            await self.renewals.settle(customer)

    async def sync(self, *, everyone: bool = False) -> None:
        """Queue the events whose webhook never arrived, and each customer whose renewal is overdue or must stop."""
        now = self.clock.now()
        since = int(await read_fact(self.db, _SYNCED_FACT) or 0) - _OVERLAP
        events = await self.stripe.events(EVENT_TYPES, max(since, now - _EVENT_LIFETIME) // SECOND)
        if everyone or since < now - _EVENT_LIFETIME:
            customers = await self.db.scan("SELECT id FROM stripe_customers")
        else:
            customers = await self.db.scan(
                """SELECT id FROM stripe_customers WHERE user_did IN (
                       SELECT user_did FROM billing_benefits WHERE renews = 1 AND expires_at < $1 AND ends_at > $1
                   )""",
                now,
            )
        to_read = {row[0] for row in customers} | await self.renewals.customers_to_stop()
        async with self.db.write() as tx:
            await queue_notices(tx, now, filter(None, map(_notice_of, events)))
            await queue_customers(tx, now, to_read | await self._note_key(tx))
            await write_fact(tx, _SYNCED_FACT, str(now))
            await tx.run(
                "DELETE FROM stripe_events WHERE due_at IS NULL AND received_at < $1", now - _EVENT_LIFETIME
            )

    async def sync_on_schedule(self) -> None:
        try:
            await self.sync()
        except HoldError as error:
            _log_delay(error)

    async def _note_key(self, tx: Tx) -> set[str]:
        """Returns every customer if the key has changed: the former one may have been blind to their events."""
        former = await read_fact(tx, _KEY_FACT)
        await write_fact(tx, _KEY_FACT, self.stripe.key_digest)
        if former in (None, self.stripe.key_digest):
            return set()
        return set(await tx.column("SELECT id FROM stripe_customers"))

    async def _work(self) -> None:
        due = "SELECT id, customer, charge, attempts FROM stripe_events WHERE due_at <= $1 ORDER BY due_at LIMIT $2"
        while rows := await self.db.all(due, self.clock.now(), _BATCH):
            alike: defaultdict[tuple[str | None, str], dict[str, int]] = defaultdict(dict)
            for event, customer, charge, attempts in rows:
                alike[customer, charge][event] = attempts
            for (customer, charge), events in alike.items():
                await self._act(list(events), customer, charge, min(events.values()))

    async def _act(self, events: Sequence[str], customer: str | None, charge: str, attempts: int) -> None:
        """Settle one customer. After any error the events are retried later, so that other customers need not wait."""
        due_at: Instant | None = self.clock.now() + min(_FIRST_RETRY * 2 ** min(attempts, 10), HOUR)
        try:
            if customer := customer or await self.stripe.customer_of_charge(charge):
                await self.renewals.settle(customer)
            due_at = None
        except HoldError as error:
            _log_delay(error)
        except Exception:
            log.exception("Stripe's answer was not understood")
        async with self.db.write() as tx:
            await tx.run(
                "UPDATE stripe_events SET due_at = $2, attempts = attempts + 1 WHERE id = ANY($1)",
                events,
                due_at,
            )


def _log_delay(error: HoldError) -> None:
    # A BadRequest's message quotes Stripe and can identify a payment, so only the error's name is logged.
    log.warning(
        "billing will ask Stripe again", cause=error.name if isinstance(error, BadRequest) else error.message
    )


def _notice_of(event: Any) -> Notice | None:
    """None for an event of no use here. It reads only fields that every API version has."""
    match event:
        case {"type": str(kind)} if kind not in EVENT_TYPES:
            return None
        case {"type": str(), "id": str(name), "data": {"object": dict(subject)}}:
            customer, charge = subject.get("customer"), subject.get("charge")
            if isinstance(customer, str):
                return Notice(name, customer)
            return Notice(name, None, charge) if isinstance(charge, str) else None
    raise BadRequest("InvalidRequest", "the body is not a Stripe event")
