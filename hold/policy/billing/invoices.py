"""One record for each payment, with the credits that it bought and that a refund or dispute takes back."""

from hold.backends.db.base import Row, Tx
from hold.base.did import Did
from hold.base.quantities import Instant
from hold.policy.billing import credits
from hold.policy.billing.benefits import Benefits
from hold.policy.billing.statement import Payment
from hold.policy.billing.views import Json, view
from hold.records.audit import audit

SELECT_INVOICES = """SELECT id, user_did, stripe_id, kind, description, amount, currency, paid_at, refunded,
    disputed, credits FROM billing_invoices"""


async def record_payment(
    tx: Tx, now: Instant, benefits: Benefits, user: Did, payment: Payment, *, came_too_late: bool
) -> None:
    """Safe to repeat for the same payment: only what differs from the stored record has an effect.

    `came_too_late` marks it for a refund, but only if this is the first that the hold hears of it.
    """
    known = await tx.one(
        "SELECT refunded, disputed, credits FROM billing_invoices WHERE stripe_id = $1", payment.stripe_id
    )
    refunded, disputed, bought = known or (0, 0, await _add(tx, now, benefits, user, payment))
    if came_too_late and not known and payment.charges and not (payment.refunded or payment.disputed):
        await tx.run("UPDATE billing_invoices SET refund_due = 1 WHERE stripe_id = $1", payment.stripe_id)
    changed = (refunded, disputed) != (payment.refunded, payment.disputed)
    owed = payment.reversed_part(bought)
    moved = 0
    if bought and (owed or changed):
        moved = await credits.reverse(tx, now, user, payment.stripe_id, owed, payment.description)
    if not (changed or moved):
        return
    await tx.run(
        "UPDATE billing_invoices SET refunded = $2, disputed = $3 WHERE stripe_id = $1",
        *(payment.stripe_id, payment.refunded, payment.disputed),
    )
    if payment.refunded + payment.disputed < refunded + disputed:
        action = "billing.restored"
    else:
        action = "billing.disputed" if payment.disputed else "billing.refunded"
    detail = {
        "refunded": payment.refunded,
        "disputed": payment.disputed,
        "creditsOwed": owed,
        "credits": moved,
    }
    await audit(tx, now, None, action, user, payment=payment.stripe_id, currency=payment.currency, **detail)


async def _add(tx: Tx, now: Instant, benefits: Benefits, user: Did, payment: Payment) -> int:
    """Record a new payment. Returns the number of credits that it bought."""
    sale, paid = payment.sale, payment.stripe_id
    bought = sale.gives if sale.kind == "credits" else 0
    if sale.kind == "package":
        bought = await benefits.first_credits(tx, user, sale.name)
    await tx.run(
        """INSERT INTO billing_invoices
               (id, user_did, stripe_id, kind, description, amount, currency, paid_at, refunded, disputed, credits)
           VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM billing_invoices), $1, $2, $3, $4, $5, $6, $7, 0, 0, $8)""",
        *(
            user,
            paid,
            sale.kind,
            payment.description,
            payment.amount,
            payment.currency,
            payment.paid_at,
            bought,
        ),
    )
    if bought:
        kind: credits.EntryKind = "bought" if sale.kind == "credits" else "package"
        await credits.post(tx, now, user, bought, kind, payment.description, paid)
    detail = {"amount": payment.amount, "currency": payment.currency, "credits": bought}
    await audit(tx, now, None, "billing.paid", user, payment=paid, **detail)
    return bought


def invoice_view(row: Row) -> Json:
    invoice, user, stripe_id, kind, description, amount, currency, paid_at, refunded, disputed, bought = row
    status = "paid" if not refunded else "refunded" if refunded >= amount else "partly_refunded"
    return view(
        id=str(invoice),
        userDid=user,
        stripeId=stripe_id,
        kind=kind,
        description=description,
        amount=amount,
        currency=currency,
        paidAt=paid_at,
        status="disputed" if disputed else status,
        refunded=refunded,
        disputed=disputed,
        credits=bought,
    )
