"""Finding each user's customer at Stripe, and updating the hold's records from what Stripe has for that customer."""

from dataclasses import dataclass

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import SECOND, Clock
from hold.base.did import Did, is_did
from hold.base.quantities import Instant
from hold.policy.billing.benefits import Benefits, benefits_of, save_benefit
from hold.policy.billing.invoices import record_payment
from hold.policy.billing.standing import Standing, Standings
from hold.policy.billing.statement import Payment, Statement, read_statement
from hold.policy.billing.stripe_api import Missing, StripeApi
from hold.policy.billing.views import Json
from hold.records.audit import audit
from hold.records.crew.access import Actor


async def customers_of(sql: Sql, user: Did) -> list[str]:
    """Oldest first. A user has several if an earlier one was deleted, is of test mode, or was lost in a restore."""
    return await sql.column(
        "SELECT id FROM stripe_customers WHERE user_did = $1 ORDER BY created_at, id", user
    )


@dataclass(frozen=True)
class Customers:
    db: Database
    clock: Clock
    stripe: StripeApi
    benefits: Benefits
    standings: Standings
    hold_did: Did

    async def find(self, user: Did) -> str | None:
        for customer in await customers_of(self.db, user):
            if (found := await self.stripe.customer(customer)) and not found.get("deleted"):
                return customer
        return None

    async def find_or_create(self, user: Did) -> str:
        known = await customers_of(self.db, user)
        if customer := await self.find(user):
            return customer
        created = await self.stripe.create_customer(self.hold_did, user)
        async with self.db.write() as tx:
            # If another request was quicker, both use its customer, so that one portal shows everything.
            if raced := set(await customers_of(tx, user)) - set(known):
                return raced.pop()
            await self._remember(tx, created, user)
        return str(created["id"])

    async def has_portal(self, sql: Sql, user: Did) -> bool:
        query = "SELECT 1 FROM stripe_customers WHERE user_did = $1 AND (live IS NULL OR live = 1 OR $2 = 0)"
        return bool(await sql.one(query, user, int(self.stripe.is_live)))

    async def in_doubt(self) -> list[str]:
        """The subscribers whose mode is not known, or is test mode while the key is live."""
        rows = await self.db.scan(
            """SELECT id FROM stripe_customers WHERE (live IS NULL OR live < $1)
               AND id IN (SELECT customer FROM billing_benefits WHERE renews = 1 OR ends_at > $2)""",
            *(int(self.stripe.is_live), self.clock.now()),
        )
        return [row[0] for row in rows]

    async def refresh(self, customer: str) -> Statement | None:
        """Read all of the customer's objects from Stripe, and store the payments and subscriptions that they show.

        Each refresh (a "reading") is numbered when it begins, so that a slow one cannot overwrite a newer one.
        Returns None if there is no such customer to read.
        """
        user = await self.user_of(customer)
        if user is None:
            return None
        async with self.db.write() as tx:
            reading = await tx.value(
                """UPDATE stripe_customers SET readings_begun = readings_begun + 1 WHERE id = $1
                   RETURNING readings_begun""",
                customer,
            )
        try:
            found = await self.stripe.require_customer(customer)
        except Missing as missing:
            await self._end_if_test(user, customer, missing)
            return None
        try:
            statement = read_statement(user, await self.stripe.objects_of(customer))
        except Missing:
            if found.get("deleted"):  # Stripe has cancelled its subscriptions.
                async with self.db.write() as tx:
                    await _mark_cancelled(tx, customer)
            return None
        async with self.db.write() as tx:
            newest = """UPDATE stripe_customers SET reading_applied = $2, live = COALESCE($3, live)
                        WHERE id = $1 AND reading_applied < $2"""
            if await tx.run(newest, customer, reading, _mode_of(found)):
                await self._apply(tx, user, customer, statement)
        return statement

    async def write_off(self, captain: Actor, user: Did) -> None:
        """Take the captain's word that subscriptions which the key cannot reach are no longer charged for."""
        captain.require_captain()
        for customer in await customers_of(self.db, user):
            if await self.stripe.customer(customer) is None:
                async with self.db.write() as tx:
                    for benefit in await benefits_of(tx, user, "customer = $2 AND renews = 1", customer):
                        await audit(
                            tx, self.clock.now(), captain.did, "billing.written_off", user, **benefit.detail
                        )
                    await _mark_cancelled(tx, customer)

    async def user_of(self, customer: str) -> Did | None:
        user: Did | None = await self.db.value(
            "SELECT user_did FROM stripe_customers WHERE id = $1", customer
        )
        if user is not None:
            return user
        # An unknown customer is usually not this hold's. But a restore forgets the customers that were created after
        # the backup, and those are recognised by their metadata.
        found = await self.stripe.customer(customer) or {}
        metadata = found.get("metadata") or {}
        if metadata.get("hold") != self.hold_did or not is_did(owner := str(metadata.get("hold_user"))):
            return None
        async with self.db.write() as tx:
            await self._remember(tx, found, owner, found_at=self.clock.now())
        return owner

    async def _apply(self, tx: Tx, user: Did, customer: str, statement: Statement) -> None:
        since = await tx.value("SELECT unserved_since FROM stripe_customers WHERE id = $1", customer)
        standing = await self.standings.note(tx, user)
        for payment in statement.payments:
            is_late = _came_too_late(payment, standing, since)
            await record_payment(tx, self.clock.now(), self.benefits, user, payment, came_too_late=is_late)
        for subscription in statement.subscriptions:
            await save_benefit(tx, subscription.benefit)
        await self.benefits.report_stops(tx, user)
        await self.benefits.report_changes(tx, user)

    async def _end_if_test(self, user: Did, customer: str, missing: Missing) -> None:
        """Once the key is live, what test payments subscribed to is over.

        Any other customer that is not found may belong to another Stripe account or mode, and may still be paying.
        """
        async with self.db.write() as tx:
            live = await tx.value("SELECT live FROM stripe_customers WHERE id = $1", customer)
            if missing.is_in_test_mode or (self.stripe.is_live and live == 0):
                await tx.run("UPDATE stripe_customers SET live = 0 WHERE id = $1", customer)
                await _mark_cancelled(tx, customer)
                end = "UPDATE billing_benefits SET ends_at = $2 WHERE customer = $1 AND ends_at > $2"
                await tx.run(end, customer, self.clock.now())
                await self.benefits.report_changes(tx, user)

    async def _remember(self, tx: Tx, customer: Json, user: Did, found_at: Instant | None = None) -> None:
        await tx.run(
            """INSERT INTO stripe_customers (id, user_did, created_at, live, found_at) VALUES ($1, $2, $3, $4, $5)
               ON CONFLICT DO NOTHING""",
            *(customer["id"], user, self.clock.now(), _mode_of(customer), found_at),
        )


def _mode_of(customer: Json) -> int | None:
    return int(customer["livemode"]) if "livemode" in customer else None


def _came_too_late(payment: Payment, standing: Standing, unserved_since: Instant | None) -> bool:
    """A period that was paid for earlier may have been used. Credits cannot have been, since they are new here."""
    if unserved_since is None or not standing.lost_for(payment.sale.kind):
        return False
    return payment.sale.kind == "credits" or payment.paid_at + SECOND > unserved_since


async def _mark_cancelled(tx: Tx, customer: str) -> None:
    await tx.run(
        """UPDATE billing_benefits SET status = 'canceled', renews = 0, processing = 0, stopping_for = NULL
           WHERE customer = $1""",
        customer,
    )
