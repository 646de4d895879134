"""Stopping payments that can no longer help whoever makes them.

The cause is stored before Stripe is asked, and reported by the reading that shows the renewal as stopped. So a stop
is reported exactly once, even if Stripe's answer is lost.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.base.clock import DAY, Clock
from hold.base.did import Did
from hold.base.errors import BadRequest, HoldError, Unavailable
from hold.base.quantities import Duration, Instant
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.billing.benefits import Benefit, benefits_of
from hold.policy.billing.buyers import Buyer, Buyers
from hold.policy.billing.causes import REASONS, Cause
from hold.policy.billing.customers import Customers, customers_of
from hold.policy.billing.refunds import Refunds
from hold.policy.billing.statement import Statement, Subscription, sale_of
from hold.policy.billing.stripe_api import Denied, Missing, StripeApi
from hold.policy.billing.waits import Waits

# Limits and settings change back and forth, so a subscription's use is judged only this shortly before it renews.
_LAST_DAYS = 3 * DAY


@dataclass(frozen=True)
class Renewals:
    db: Database
    clock: Clock
    stripe: StripeApi
    customers: Customers
    buyers: Buyers
    refunds: Refunds
    waits: Waits
    alerts: Alerts
    sync_interval: Duration

    async def settle(self, customer: str) -> Statement | None:
        """Read the customer from Stripe, and stop or give back what they must not pay."""
        if (user := await self.customers.user_of(customer)) is None:
            return None
        statement = await self.customers.refresh(customer)
        buyer = await self._buyer(user)
        renewing = await benefits_of(self.db, user, "renews = 1")
        causes, lost_by = self._causes(buyer, renewing), buyer.standing.lost_by
        if not lost_by:
            causes = await self.waits.for_settings(user, renewing, causes)
        elif until := await self.waits.for_crew(user):
            if renewing or (statement and await self.refunds.due(user, statement)):
                await self.waits.announce(customer, user, lost_by, until)
            return statement
        if statement is None:
            for benefit in await benefits_of(self.db, user, "customer = $2 AND renews = 1", customer):
                if benefit.id in causes:
                    obstacle = "billing.stripe_secret_key is of another Stripe account or mode"
                    await self._report_not_stopped(benefit, causes[benefit.id], obstacle)
            return None
        try:
            changed = await self._settle_payments(buyer, statement, causes)
        except (BadRequest, Denied):
            await self._close_useless_checkouts(buyer, customer)
            raise
        await self._close_useless_checkouts(buyer, customer)
        return await self.customers.refresh(customer) if changed else statement

    async def customers_to_stop(self) -> set[str]:
        """Those with a subscription that must not renew, or a refund that is due. It asks nothing of Stripe."""
        due = "SELECT DISTINCT user_did FROM billing_benefits WHERE renews = 1 AND expires_at < $1"
        found = await self.waits.customers()
        for (user,) in await self.db.scan(due, self._soon()):
            renewing = await benefits_of(self.db, user, "renews = 1")
            causes = self._causes(await self._buyer(user), renewing)
            found |= {each.customer for each in renewing if each.customer and each.id in causes}
        return found

    async def stop_for_erasure(self, user: Did, *, at_once: bool) -> None:
        """Checkouts are closed first, so that none can start a subscription afterwards."""
        try:
            for customer in await customers_of(self.db, user):
                with suppress(Missing):
                    for session in await self.stripe.open_checkouts(customer):
                        await self.stripe.expire_checkout(session["id"])
                if statement := await self.customers.refresh(customer):
                    for subscription in statement.subscriptions:
                        await self._stop(subscription, "erased", at_once=at_once)
                    await self.customers.refresh(customer)
        except BadRequest as refusal:  # as when a Checkout is paid at this very moment
            raise Unavailable("StripeUnavailable", "Stripe refused to stop a payment just now") from refusal

    async def _buyer(self, user: Did) -> Buyer:
        async with self.db.snapshot() as sql:
            return await self.buyers.of(sql, user)

    def _soon(self) -> Instant:
        return self.clock.now() + _LAST_DAYS + self.sync_interval

    def _causes(self, buyer: Buyer, renewing: Sequence[Benefit]) -> dict[str, Cause]:
        """The newest is judged first, so of two that give the same, the older stays."""
        causes: dict[str, Cause] = {}
        for each in reversed(renewing):
            cause = buyer.standing.lost_by
            if not cause and each.expires_at and each.expires_at < self._soon():
                cause = buyer.why_not_renew(each, causes)
            if cause:
                causes[each.id] = cause
        return causes

    async def _settle_payments(self, buyer: Buyer, statement: Statement, causes: dict[str, Cause]) -> bool:
        """Returns whether anything has changed at Stripe."""
        standing, user = buyer.standing, buyer.standing.actor.did
        due = await self.refunds.due(user, statement)
        # An erasure asks Stripe by itself, perhaps at this moment, so its cause stays.
        called_off = {each.id for each in await benefits_of(self.db, user, "stopping_for <> 'erased'")}
        changed, refusals = False, []
        for subscription in statement.subscriptions:
            benefit = subscription.benefit
            cause = standing.lost_by or causes.get(benefit.id)
            if cause := "first_payment_failed" if subscription.first_payment_failed else cause:
                is_refunded = bool(standing.lost_by) and any(each.subscription == benefit.id for each in due)
                try:
                    changed |= await self._stop(subscription, cause, at_once=is_refunded)
                except (BadRequest, Denied) as refusal:  # Stripe may still allow the rest.
                    refusals.append(refusal)
            elif benefit.id in called_off:
                await self._note_cause(benefit, None)
        for payment in due:
            if cause := standing.lost_for(payment.sale.kind):
                await self.refunds.make(user, payment, cause)
                changed = True
            else:
                await self.refunds.drop(payment)
        if refusals:
            raise refusals[0]
        return changed

    async def _stop(self, subscription: Subscription, cause: Cause, *, at_once: bool) -> bool:
        """Returns whether there was anything to stop.

        One that is paid up runs out, so it can still be resumed. Any other is cancelled, since nothing less keeps
        Stripe from collecting its open invoice.
        """
        benefit, at_once = subscription.benefit, at_once or not subscription.is_paid_up
        if not (benefit.is_running and (benefit.renews or at_once)):
            return False
        await self._note_cause(benefit, cause)
        try:
            with suppress(Missing):  # It was cancelled a moment ago.
                await (self.stripe.cancel_subscription if at_once else self.stripe.stop_renewal)(benefit.id)
        except (BadRequest, Denied) as refusal:
            await self._report_not_stopped(benefit, cause, refusal.message)
            raise
        return True

    async def _note_cause(self, benefit: Benefit, cause: Cause | None) -> None:
        async with self.db.write() as tx:
            statement = "UPDATE billing_benefits SET stopping_for = $2 WHERE id = $1 AND renews = 1"
            await tx.run(statement, benefit.id, cause)

    async def _close_useless_checkouts(self, buyer: Buyer, customer: str) -> None:
        for session in await self.stripe.open_checkouts(customer):
            try:
                if sale := sale_of(session):
                    buyer.require_gain(sale.kind, sale.name)
            except HoldError:
                with suppress(BadRequest):  # It was paid a moment ago, and its event will follow.
                    await self.stripe.expire_checkout(session["id"])

    async def _report_not_stopped(self, benefit: Benefit, cause: Cause, obstacle: str) -> None:
        user = benefit.user_did
        summary = (
            f"The {benefit.title} of {user} must stop renewing, because {REASONS[cause]}, but {obstacle}"
        )
        data = {"userDid": user, "subscription": benefit.id, "cause": cause, "obstacle": obstacle}
        async with self.db.write() as tx:
            if await self.alerts.once(tx, f"billing.not_stopped {benefit.id}", 7 * DAY):
                await self.alerts.to_operator(tx, Alert("billing.not_stopped", summary, data))
