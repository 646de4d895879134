"""Sending users to Stripe's pages, and stopping their payments."""

from contextlib import suppress
from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.base.clock import HOUR, Clock
from hold.base.did import Did
from hold.base.errors import BadRequest, Unavailable
from hold.policy.alerts.counters import Allowance
from hold.policy.billing.benefits import benefits_of
from hold.policy.billing.customers import Customers, customers_of
from hold.policy.billing.offers import Offer, find_offer
from hold.policy.billing.statement import ENDED, sale_of
from hold.policy.billing.stripe_api import Missing, StripeApi
from hold.records.crew.access import Access, Actor
from hold.settings.billing import BillingSettings

# Each visit to a checkout or the portal costs API requests, which Stripe limits for the operator's whole account.
_VISITS = Allowance("visits to Stripe", 30, HOUR)


@dataclass(frozen=True)
class Checkout:
    db: Database
    clock: Clock
    settings: BillingSettings
    access: Access
    stripe: StripeApi
    customers: Customers
    return_url: str

    async def start(
        self, actor: Actor, kind: str, name: str = "", quantity: int = 1, return_url: str | None = None
    ) -> str:
        """The URL of a page to pay on. Nothing is granted until Stripe says that it is paid."""
        offer = find_offer(self.settings, kind, name, quantity)
        if offer.kind != "credits":
            actor.require_writer()
        elif actor.is_anonymous or not self.access.public:
            actor.require_reader()
        if offer.kind == "storage":
            await self.customers.benefits.require_limited_storage(self.db, actor.did)
        await self._count_visit(actor)
        customer = await self.customers.find_or_create(actor.did)
        if offer.kind == "package":
            await self._require_not_subscribed(actor.did, customer, offer)
        back = return_url or self.return_url
        return await self.stripe.checkout_url(customer, offer, self.settings.currency, back)

    async def portal(self, actor: Actor, return_url: str | None = None) -> str:
        """The URL of Stripe's customer portal. The caller need not be crew: a removed member must be able to cancel."""
        if await customers_of(self.db, actor.did):
            await self._count_visit(actor)
            if customer := await self.customers.find(actor.did):
                return await self.stripe.portal_url(customer, return_url or self.return_url)
        raise BadRequest("NoCustomer", "you have not bought anything here, so there is nothing to manage")

    async def stop_charging(self, user: Did) -> None:
        """Checkouts are closed first, so that none can start a subscription afterwards."""
        try:
            for customer in await customers_of(self.db, user):
                with suppress(Missing):
                    await self._cancel_everything(customer)
                await self.customers.refresh(customer)
        except BadRequest as refusal:  # as when a Checkout is paid at this very moment
            raise Unavailable("StripeUnavailable", "Stripe refused to stop a payment just now") from refusal

    async def _cancel_everything(self, customer: str) -> None:
        for session in await self.stripe.open_checkouts(customer):
            await self.stripe.expire_checkout(session["id"])
        for subscription in await self.stripe.subscriptions(customer):
            if sale_of(subscription) and subscription["status"] not in ENDED:
                await self.stripe.cancel_subscription(subscription["id"])

    async def _count_visit(self, actor: Actor) -> None:
        async with self.db.write() as tx:
            await _VISITS.spend(tx, self.clock.now(), actor.did)

    async def _require_not_subscribed(self, user: Did, customer: str, offer: Offer) -> None:
        """Keep a user from paying twice for one package.

        A checkout for it may still be open in another tab, so that is closed. A subscription's webhook may not have
        arrived yet, so Stripe is asked directly.
        """
        for session in await self.stripe.open_checkouts(customer):
            if (sale := sale_of(session)) and (sale.kind, sale.name) == (offer.kind, offer.name):
                await self.stripe.expire_checkout(session["id"])
        await self.customers.refresh(customer)
        if await benefits_of(self.db, user, "package = $2 AND renews = 1", offer.name):
            raise BadRequest(
                "AlreadySubscribed",
                f"you already subscribe to {offer.name}: manage it in the customer portal",
            )
