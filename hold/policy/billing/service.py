"""Billing's parts put together, and the questions that users and admins ask of it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from hold.backends.db.base import Row
from hold.backends.db.newest_first import Page, newest_first
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.policy.billing.benefits import Benefits, benefits_of
from hold.policy.billing.buyers import Buyers
from hold.policy.billing.checkout import Checkout
from hold.policy.billing.credits import SELECT_ENTRIES, balance_of, entry_view
from hold.policy.billing.customers import Customers
from hold.policy.billing.gifts import Gifts
from hold.policy.billing.invoices import SELECT_INVOICES, invoice_view
from hold.policy.billing.offers import describe_catalog
from hold.policy.billing.open_checkouts import OpenCheckouts
from hold.policy.billing.refunds import Refunds
from hold.policy.billing.renewals import Renewals
from hold.policy.billing.shop import SELECT_PURCHASES, Shop, purchase_view
from hold.policy.billing.stripe_api import StripeApi
from hold.policy.billing.stripe_inbox import StripeInbox
from hold.policy.billing.views import Json
from hold.policy.billing.waits import Waits
from hold.policy.pulls.packs import pulls_left
from hold.records.crew.access import Access
from hold.settings.billing import BillingSettings

RETURN_PATH = "/billing/return"


@dataclass(frozen=True)
class Payments:
    """The parts that need Stripe."""

    stripe: StripeApi
    customers: Customers
    renewals: Renewals
    checkout: Checkout
    inbox: StripeInbox


class Billing:
    def __init__(
        self,
        settings: BillingSettings,
        benefits: Benefits,
        access: Access,
        did: Did,
        url: str,
        buyers: Buyers,
        may_pay: asyncio.Event,
    ) -> None:
        self._db, self._clock = db, clock = benefits.db, benefits.clock
        self._buyers = buyers
        self.catalog = describe_catalog(settings)
        self.shop = Shop(db, clock, settings, benefits, buyers)
        self.gifts = Gifts(db, clock, access, benefits)
        self.payments_if_any: Payments | None = None
        if (key := settings.stripe_secret_key) and (secret := settings.stripe_webhook_secret):
            stripe = StripeApi(
                key.get_secret_value(), secret.get_secret_value(), settings.stripe_api_base, may_pay
            )
            customers = Customers(db, clock, stripe, benefits, buyers.standings, did)
            alerts, refunds = benefits.alerts, Refunds(db, clock, stripe, benefits.alerts)
            waits = Waits(db, clock, alerts, settings.sync_interval, may_pay)
            renewals = Renewals(
                db, clock, stripe, customers, buyers, refunds, waits, alerts, settings.sync_interval
            )
            back = settings.return_url or url + RETURN_PATH
            opened = OpenCheckouts(db, clock, buyers)
            checkout = Checkout(db, clock, settings, buyers, stripe, customers, renewals, opened, back)
            inbox = StripeInbox(db, clock, stripe, customers, renewals)
            self.payments_if_any = Payments(stripe, customers, renewals, checkout, inbox)

    @property
    def payments(self) -> Payments:
        if self.payments_if_any is None:
            raise BadRequest("PaymentsDisabled", "this hold takes no payments: ask its operator")
        return self.payments_if_any

    async def account(self, user: Did) -> Json:
        now, payments = self._clock.now(), self.payments_if_any
        async with self._db.snapshot() as sql:
            benefits = await benefits_of(sql, user, "ends_at > $2 OR renews = 1", now)
            return {
                "userDid": user,
                "balance": await balance_of(sql, user),
                "pullsLeft": await pulls_left(sql, user),
                "hasPortal": bool(payments and await payments.customers.has_portal(sql, user)),
                "benefits": [benefit.to_json(now) for benefit in benefits],
                "unavailable": list((await self._buyers.of(sql, user)).unavailable()),
            }

    async def ledger(self, user: Did, cursor: str = "", limit: int = 50) -> Page:
        return await self._page(SELECT_ENTRIES, entry_view, user, cursor, limit)

    async def purchases(self, user: Did, cursor: str = "", limit: int = 50) -> Page:
        return await self._page(SELECT_PURCHASES, purchase_view, user, cursor, limit)

    async def invoices(self, user: Did | None, cursor: str = "", limit: int = 50) -> Page:
        """If `user` is None, every user's invoices are listed."""
        return await self._page(SELECT_INVOICES, invoice_view, user, cursor, limit)

    async def _page(
        self, select: str, to_json: Callable[[Row], Json], user: Did | None, cursor: str, limit: int
    ) -> Page:
        own = [("user_did = $", user)]
        return await newest_first(self._db, select, "id", own, to_json, cursor=cursor, limit=limit)
