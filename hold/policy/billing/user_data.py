"""What billing holds about one user. This is used even when billing is off, because it may have been on before."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import Unavailable
from hold.policy.billing.benefits import benefits_of
from hold.policy.billing.credits import SELECT_ENTRIES, balance_of, entry_view
from hold.policy.billing.customers import customers_of
from hold.policy.billing.invoices import SELECT_INVOICES, invoice_view
from hold.policy.billing.renewals import Renewals
from hold.policy.billing.shop import SELECT_PURCHASES, purchase_view
from hold.policy.billing.views import view

_KEPT = (
    ("billing_invoices", "Your invoices, for accounting."),
    ("credit_ledger", "Your credit ledger and purchases, for accounting. Unspent credits stay yours."),
    ("billing_benefits", "Your cancelled subscriptions and your boosts, which hold until they expire."),
    ("billing_packages_taken", "Which packages you have had, since their credits are given only once."),
    ("stripe_customers", "Your customer record at Stripe, and its id here, for refunds and disputes."),
)


@dataclass(frozen=True)
class BillingData:
    db: Database
    clock: Clock
    renewals: Renewals | None

    async def export_user(self, sql: Sql, user: Did) -> Any:
        own = "WHERE user_did = $1 ORDER BY id"
        since = await sql.value("SELECT MIN(unserved_since) FROM stripe_customers WHERE user_did = $1", user)
        opened = "SELECT kind, name, opened_at FROM stripe_checkouts WHERE user_did = $1 ORDER BY kind, name"
        checkouts = [view(kind=kind, name=name, at=at) for kind, name, at in await sql.all(opened, user)]
        return {
            "balance": await balance_of(sql, user),
            "benefits": [benefit.to_json(self.clock.now()) for benefit in await benefits_of(sql, user)],
            "ledger": list(map(entry_view, await sql.all(f"{SELECT_ENTRIES} {own}", user))),
            "purchases": list(map(purchase_view, await sql.all(f"{SELECT_PURCHASES} {own}", user))),
            "invoices": list(map(invoice_view, await sql.all(f"{SELECT_INVOICES} {own}", user))),
            "packagesTaken": await sql.column(
                "SELECT package FROM billing_packages_taken WHERE user_did = $1 ORDER BY package", user
            ),
            "stripeCustomers": await customers_of(sql, user),
            **view(serviceEndedAt=since, recentCheckouts=checkouts or None),
        }

    async def stop_charging(self, user: Did, in_person: bool) -> None:
        """Runs before any of the user's data is deleted. Raises if a subscription would still renew afterwards.

        An AppView that acts for the user only stops the renewals, which the user can undo.
        """
        if self.renewals:
            await self.renewals.stop_for_erasure(user, at_once=in_person)
        if await benefits_of(self.db, user, "renews = 1"):
            raise Unavailable(
                "StripeUnavailable",
                "a subscription would go on charging, and this hold has no key for its Stripe account: "
                "the operator must set billing.stripe_secret_key, or cancel it at Stripe and run "
                f"`hold billing sync --user {user} --write-off`",
            )

    async def erase_user(self, user: Did) -> Sequence[str]:
        async with self.db.write() as tx:
            await tx.run("DELETE FROM billing_benefits WHERE user_did = $1 AND origin = 'operator'", user)
            await tx.run("DELETE FROM stripe_checkouts WHERE user_did = $1", user)
            await tx.run("UPDATE credit_purchases SET report = NULL WHERE user_did = $1", user)
            return [
                sentence
                for table, sentence in _KEPT
                if await tx.one(f"SELECT 1 FROM {table} WHERE user_did = $1 LIMIT 1", user)
            ]
