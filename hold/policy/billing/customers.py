"""Finding each user's customer at Stripe, and updating the hold's records from what Stripe has for that customer."""

from dataclasses import dataclass

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import Clock
from hold.base.did import Did, is_did
from hold.policy.billing.benefits import Benefits, save_benefit
from hold.policy.billing.invoices import record_payment
from hold.policy.billing.statement import read_statement
from hold.policy.billing.stripe_api import Missing, StripeApi


async def customers_of(sql: Sql, user: Did) -> list[str]:
    """Oldest first. A user has several if an earlier one was deleted at Stripe, or was lost in a database restore."""
    return await sql.column(
        "SELECT id FROM stripe_customers WHERE user_did = $1 ORDER BY created_at, id", user
    )


@dataclass(frozen=True)
class Customers:
    db: Database
    clock: Clock
    stripe: StripeApi
    benefits: Benefits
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
        customer = await self.stripe.create_customer(self.hold_did, user)
        async with self.db.write() as tx:
            # If another request was quicker, both use its customer, so that one portal shows everything.
            if raced := set(await customers_of(tx, user)) - set(known):
                return raced.pop()
            await self._remember(tx, customer, user)
        return customer

    async def refresh(self, customer: str) -> None:
        """Read all of the customer's objects from Stripe, and store the payments and subscriptions that they show.

        Each refresh (a "reading") is numbered when it begins, so that a slow one cannot overwrite a newer one.
        """
        user = await self._user_of(customer)
        if user is None:
            return
        async with self.db.write() as tx:
            reading = await tx.value(
                """UPDATE stripe_customers SET readings_begun = readings_begun + 1 WHERE id = $1
                   RETURNING readings_begun""",
                customer,
            )
        try:
            statement = read_statement(user, await self.stripe.objects_of(customer))
        except Missing:
            await self._note_if_deleted(customer)
            return
        async with self.db.write() as tx:
            newest = "UPDATE stripe_customers SET reading_applied = $2 WHERE id = $1 AND reading_applied < $2"
            if not await tx.run(newest, customer, reading):
                return
            for payment in statement.payments:
                await record_payment(tx, self.clock.now(), self.benefits, user, payment)
            for subscription in statement.subscriptions:
                await save_benefit(tx, subscription)
            await self.benefits.report_changes(tx, user)

    async def refresh_user(self, user: Did) -> None:
        for customer in await customers_of(self.db, user):
            await self.refresh(customer)

    async def _note_if_deleted(self, customer: str) -> None:
        """If Stripe says that the customer was deleted, mark its subscriptions as cancelled, as Stripe has done.

        A customer that is merely not found may belong to another Stripe account or mode, and may still be paying.
        """
        if (await self.stripe.customer(customer) or {}).get("deleted"):
            async with self.db.write() as tx:
                await tx.run(
                    "UPDATE billing_benefits SET status = 'canceled', renews = 0 WHERE customer = $1",
                    customer,
                )

    async def _user_of(self, customer: str) -> Did | None:
        user: Did | None = await self.db.value(
            "SELECT user_did FROM stripe_customers WHERE id = $1", customer
        )
        if user is not None:
            return user
        # An unknown customer is usually not this hold's. But a restore forgets the customers that were created after
        # the backup, and those are recognised by their metadata.
        metadata = (await self.stripe.customer(customer) or {}).get("metadata") or {}
        if metadata.get("hold") != self.hold_did or not is_did(owner := str(metadata.get("hold_user"))):
            return None
        async with self.db.write() as tx:
            await self._remember(tx, customer, owner)
        return owner

    async def _remember(self, tx: Tx, customer: str, user: Did) -> None:
        await tx.run(
            "INSERT INTO stripe_customers (id, user_did, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            *(customer, user, self.clock.now()),
        )
