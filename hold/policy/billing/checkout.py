"""Sending users to Stripe's pages, unless a subscription that they have can be resumed instead."""

from dataclasses import dataclass
from typing import NamedTuple

from hold.backends.db.base import Database
from hold.base.clock import HOUR, Clock
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.policy.alerts.counters import Allowance
from hold.policy.billing.benefits import Benefit, benefits_of
from hold.policy.billing.buyers import Buyers
from hold.policy.billing.customers import Customers, customers_of
from hold.policy.billing.offers import Offer, find_offer
from hold.policy.billing.open_checkouts import OpenCheckouts
from hold.policy.billing.renewals import Renewals
from hold.policy.billing.statement import Subscription, sale_of
from hold.policy.billing.stripe_api import StripeApi
from hold.records.audit import audit
from hold.records.crew.access import Actor
from hold.settings.billing import BillingSettings

# Each visit to a checkout or the portal costs API requests, which Stripe limits for the operator's whole account.
_VISITS = Allowance("visits to Stripe", 30, HOUR)


class Started(NamedTuple):
    url: str
    resumed: bool = False
    """If set, there is nothing to pay now, and the URL is where a buyer returns to."""


@dataclass(frozen=True)
class Checkout:
    db: Database
    clock: Clock
    settings: BillingSettings
    buyers: Buyers
    stripe: StripeApi
    customers: Customers
    renewals: Renewals
    opened: OpenCheckouts
    return_url: str

    async def start(
        self, actor: Actor, kind: str, name: str = "", quantity: int = 1, return_url: str | None = None
    ) -> Started:
        """Makes a page to pay on. Nothing is granted until Stripe says that it is paid."""
        user, back = actor.did, return_url or self.return_url
        offer = find_offer(self.settings, kind, name, quantity)
        await self._require_gain(user, offer)
        await self._count_visit(actor)
        customer = await self.customers.find_or_create(user)
        if offer.interval and await self._resume_or_refuse(user, customer, offer):
            return Started(back, resumed=True)
        url = await self.stripe.checkout_url(customer, offer, self.settings.currency, back)
        await self.opened.note(user, offer)
        await self._require_gain(user, offer)  # A removal just now would have found no Checkout to close.
        return Started(url)

    async def portal(self, actor: Actor, return_url: str | None = None) -> str:
        """The URL of Stripe's customer portal. The caller need not be crew: a removed member still has invoices."""
        if await customers_of(self.db, actor.did):
            await self._count_visit(actor)
            if customer := await self.customers.find(actor.did):
                return await self.stripe.portal_url(customer, return_url or self.return_url)
        raise BadRequest("NoCustomer", "you have not bought anything here, so there is nothing to manage")

    async def _count_visit(self, actor: Actor) -> None:
        async with self.db.write() as tx:
            await _VISITS.spend(tx, self.clock.now(), actor.did)

    async def _require_gain(self, user: Did, offer: Offer) -> None:
        async with self.db.snapshot() as sql:
            (await self.buyers.of(sql, user)).require_gain(offer.kind, offer.name)

    async def _resume_or_refuse(self, user: Did, customer: str, offer: Offer) -> bool:
        """Keep a user from paying twice for one thing. Returns whether a subscription was resumed.

        A Checkout for the package may still be open in another tab, so that is closed. A subscription's webhook may
        not have arrived yet, so Stripe is asked directly.
        """
        if offer.kind == "package":
            for session in await self.stripe.open_checkouts(customer):
                if (sale := sale_of(session)) and (sale.kind, sale.name) == (offer.kind, offer.name):
                    await self.stripe.expire_checkout(session["id"])
        subscriptions: list[Subscription] = []
        for each in await customers_of(self.db, user):
            if statement := await self.renewals.settle(each):
                subscriptions += statement.subscriptions
        if offer.kind == "package":
            await self._require_not_subscribed(user, offer.name)
        await self._require_gain(user, offer)
        for subscription in subscriptions:
            benefit = subscription.benefit
            if benefit.is_running and not benefit.renews and _is_for(benefit, offer):
                if benefit.processing or benefit.ends_at > self.clock.now():
                    await self._resume(subscription)
                    return True
                # It gives nothing, and Stripe might still collect its open invoice beside the new one.
                await self.stripe.cancel_subscription(benefit.id)
        return False

    async def _require_not_subscribed(self, user: Did, package: str) -> None:
        # Cancelling a subscription does not call back its debit, which will pay for a period.
        paying = "package = $2 AND (renews = 1 OR (processing = 1 AND status = 'canceled'))"
        for benefit in await benefits_of(self.db, user, paying, package):
            advice = (
                "its bank debit is on its way" if benefit.processing else "manage it in the customer portal"
            )
            raise BadRequest("AlreadySubscribed", f"you already subscribe to {package}: {advice}")

    async def _resume(self, subscription: Subscription) -> None:
        benefit, user = subscription.benefit, subscription.benefit.user_did
        await self.stripe.resume_renewal(benefit.id, ends_by_date=subscription.ends_by_date)
        async with self.db.write() as tx:
            await audit(tx, self.clock.now(), user, "billing.resumed", user, **benefit.detail)
        await self.customers.refresh(subscription.customer)


def _is_for(benefit: Benefit, offer: Offer) -> bool:
    if offer.kind == "package":
        return benefit.package == offer.name
    return benefit.bytes == offer.gives * offer.quantity
