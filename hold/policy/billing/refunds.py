"""Giving back a payment that arrived after the hold had stopped serving its payer."""

from dataclasses import dataclass

from hold.backends.db.base import Database, Tx
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.billing.causes import REASONS, Cause
from hold.policy.billing.money import format_money
from hold.policy.billing.statement import Payment, Statement
from hold.policy.billing.stripe_api import Denied, StripeApi
from hold.policy.billing.views import Json
from hold.records.audit import audit


@dataclass(frozen=True)
class Refunds:
    db: Database
    clock: Clock
    stripe: StripeApi
    alerts: Alerts

    async def due(self, user: Did, statement: Statement) -> list[Payment]:
        query = "SELECT stripe_id FROM billing_invoices WHERE user_did = $1 AND refund_due = 1"
        marked = await self.db.column(query, user)
        return [payment for payment in statement.payments if payment.stripe_id in marked]

    async def drop(self, payment: Payment) -> None:
        """For a payer who is served again before the refund was made."""
        async with self.db.write() as tx:
            await _unmark(tx, payment)

    async def make(self, user: Did, payment: Payment, cause: Cause) -> None:
        """If Stripe refuses, it is left to the operator. After an outage it is tried again."""
        refused = False
        try:
            for charge in payment.charges:
                await self.stripe.refund(charge)
        except (BadRequest, Denied):
            refused = True
        detail: Json = {
            "payment": payment.stripe_id,
            "amount": payment.amount,
            "currency": payment.currency,
            "cause": cause,
        }
        money, reason = format_money(payment.amount, payment.currency), REASONS[cause]
        data = {"userDid": user, **detail, "price": money, "reason": reason}
        async with self.db.write() as tx:
            if not await _unmark(tx, payment):
                return
            if refused:
                summary = f"Stripe refused to refund {money} to {user}, which is due because {reason}."
                alert = Alert("billing.refund_refused", summary, data)
            else:
                summary = f"A payment of {money} by {user} was refunded, because {reason}."
                alert = Alert("billing.payment_returned", summary, data)
                await self.alerts.to_user(tx, user, alert)
            await self.alerts.to_operator(tx, alert)
            await audit(tx, self.clock.now(), None, alert.kind, user, **detail)


async def _unmark(tx: Tx, payment: Payment) -> bool:
    statement = "UPDATE billing_invoices SET refund_due = 0 WHERE stripe_id = $1 AND refund_due = 1"
    return await tx.run(statement, payment.stripe_id) > 0
