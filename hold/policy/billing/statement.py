"""What one customer has paid for, as a pure function of Stripe's objects. Stripe's times are in seconds."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hold.base.clock import DAY, SECOND
from hold.base.did import Did
from hold.base.quantities import EPOCH, NO_TIME, Duration, Instant, Size
from hold.base.units import MAX_SIZE, format_size
from hold.policy.billing.benefits import ENDED, Benefit
from hold.policy.billing.offers import Offer
from hold.policy.billing.views import Json

LEEWAY = DAY
"""Benefits outlast the paid period by this much, which gives a renewal time to be paid."""

DEBIT_WAIT = 21 * DAY
"""The longest that they outlast it while a renewal's bank debit is on its way. Most arrive within a week."""

# The `warning_` statuses are inquiries, which take no money. Nor does a dispute that the operator won.
_HARMLESS_DISPUTES = ("won", "warning_needs_response", "warning_under_review", "warning_closed")


@dataclass(frozen=True)
class Objects:
    subscriptions: Sequence[Json]
    sessions: Sequence[Json]
    invoices: Sequence[Json]
    charges: Sequence[Json]
    disputes: Sequence[Json]


class Sale(NamedTuple):
    """What was sold, as it was offered at checkout.

    It is kept in the Stripe object's metadata, which can be trusted because only the secret key can write it.
    """

    kind: str
    name: str
    gives: int


@dataclass(frozen=True)
class Payment:
    stripe_id: str
    sale: Sale
    description: str
    amount: int
    currency: str
    paid_at: Instant
    refunded: int
    disputed: int
    charges: Sequence[str]
    subscription: str | None = None

    def reversed_part(self, whole: int) -> int:
        """The part of `whole` that was refunded or disputed, rounded down: half of it, if half the money went back."""
        return whole * min(self.refunded + self.disputed, self.amount) // self.amount if self.amount else 0


@dataclass(frozen=True)
class Subscription:
    benefit: Benefit
    customer: str
    is_paid_up: bool
    """Whether its latest invoice is paid."""
    first_payment_failed: bool
    ends_by_date: bool
    """Stripe has two ways to end one with its period: the date `cancel_at`, and the flag `cancel_at_period_end`."""


@dataclass(frozen=True)
class Statement:
    payments: Sequence[Payment]
    """Oldest first."""
    subscriptions: Sequence[Subscription]


def offer_metadata(offer: Offer) -> dict[str, str]:
    return {"hold_kind": offer.kind, "hold_item": offer.name, "hold_gives": str(offer.gives)}


def sale_of(thing: Json) -> Sale | None:
    """Returns None if the object is for something else that the operator sells from the same Stripe account."""
    metadata = thing.get("metadata") or {}
    kind, name, gives = (metadata.get(key, "") for key in ("hold_kind", "hold_item", "hold_gives"))
    if kind in ("package", "storage", "credits") and name and gives.isdecimal():
        return Sale(kind, name, min(int(gives), MAX_SIZE))
    return None


def read_statement(user: Did, objects: Objects) -> Statement:
    charges = _Charges(objects)
    payments = list(_credit_payments(objects.sessions, charges))
    subscriptions = []
    for subscription in objects.subscriptions:
        if (sale := sale_of(subscription)) and sale.kind != "credits":
            name = subscription["id"]
            # Stripe lists the newest first.
            invoices = [each for each in reversed(objects.invoices) if _subscription_id(each) == name]
            paid = [
                (each, _invoice_payment(each, sale, charges)) for each in invoices if each["status"] == "paid"
            ]
            payments += (payment for _, payment in paid)
            debited = [each for each in invoices if each["status"] == "open" and charges.is_arriving(each)]
            # While its Checkout is open, the buyer may yet try another card.
            is_ordered = any(session.get("subscription") == name for session in objects.sessions)
            has_failed = any(each["status"] == "void" or charges.has_failed(each) for each in invoices)
            subscriptions.append(
                Subscription(
                    _held_while_debited(_benefit(user, subscription, sale, paid), debited),
                    subscription["customer"],
                    is_paid_up=any(invoice["id"] == subscription["latest_invoice"] for invoice, _ in paid),
                    first_payment_failed=is_ordered and has_failed and not (paid or debited),
                    ends_by_date=not subscription["cancel_at_period_end"],
                )
            )
    return Statement(sorted(payments, key=lambda payment: payment.paid_at), subscriptions)


def _takes_money(dispute: Json) -> bool:
    if dispute["status"] == "prevented":  # either blocked, or resolved by paying the cardholder back
        card = (dispute.get("payment_method_details") or {}).get("card") or {}
        return card.get("case_type") == "resolution"
    return dispute["status"] not in _HARMLESS_DISPUTES


class _Charges:
    def __init__(self, objects: Objects) -> None:
        self._disputes = list(filter(_takes_money, objects.disputes))
        self._all = objects.charges
        self._by_payment = {
            charge.get("payment_intent") or charge["id"]: charge
            for charge in objects.charges
            if charge["status"] == "succeeded"
        }

    def of(self, payments: Iterable[str | None]) -> list[Json]:
        return [self._by_payment[payment] for payment in payments if payment in self._by_payment]

    def is_arriving(self, invoice: Json) -> bool:
        """A debit's charge is pending while its PaymentIntent is processing, and succeeds just before its invoice."""
        return any(each["status"] != "failed" for each in self._attempts(invoice))

    def has_failed(self, invoice: Json) -> bool:
        """A declined card does not count: the buyer may have gone on to a debit that awaits verification."""
        failed = (each for each in self._attempts(invoice) if each["status"] == "failed")
        return any((each.get("payment_method_details") or {}).get("type") != "card" for each in failed)

    def _attempts(self, invoice: Json) -> list[Json]:
        payments = {*_payment_ids(invoice, "open"), *_payment_ids(invoice, "canceled")}
        return [each for each in self._all if (each.get("payment_intent") or each["id"]) in payments]

    def refunded_and_disputed(self, charges: Sequence[Json]) -> tuple[int, int]:
        ids = {charge["id"] for charge in charges}
        return (
            sum(charge["amount_refunded"] for charge in charges),
            sum(dispute["amount"] for dispute in self._disputes if dispute["charge"] in ids),
        )


def _credit_payments(sessions: Iterable[Json], charges: _Charges) -> Iterator[Payment]:
    for session in sessions:
        # With a bank debit, the Checkout is complete days before the money arrives, and the money may never arrive.
        if (sale := sale_of(session)) and sale.kind == "credits" and session["payment_status"] == "paid":
            own = charges.of([session["payment_intent"]])
            yield Payment(
                session["id"],
                sale,
                f"{sale.gives} credits ({sale.name})",
                session["amount_total"],
                session["currency"],
                (own[0] if own else session)["created"] * SECOND,
                *charges.refunded_and_disputed(own),
                [charge["id"] for charge in own],
            )


def _subscription_id(invoice: Json) -> str | None:
    return ((invoice.get("parent") or {}).get("subscription_details") or {}).get("subscription")


def _payment_ids(invoice: Json, status: str) -> list[str | None]:
    listed = (invoice.get("payments") or {}).get("data", ())
    made = (each["payment"] for each in listed if each["status"] == status)
    return [payment.get("payment_intent") or payment.get("charge") for payment in made]


def _invoice_payment(invoice: Json, sale: Sale, charges: _Charges) -> Payment:
    own = charges.of(_payment_ids(invoice, "paid"))
    bought = format_size(min(sale.gives * (_main_line(invoice).get("quantity") or 0), MAX_SIZE))
    return Payment(
        invoice["id"],
        sale,
        f"Package {sale.name}" if sale.kind == "package" else f"Extra storage, {bought}",
        invoice["amount_paid"],
        invoice["currency"],
        (invoice["status_transitions"]["paid_at"] or invoice["created"]) * SECOND,
        *charges.refunded_and_disputed(own),
        [charge["id"] for charge in own],
        _subscription_id(invoice),
    )


def _main_line(invoice: Json) -> Json:
    """The charge whose period ends last. Other lines are prorations, or items that the operator added."""
    lines: list[Json] = invoice["lines"]["data"]
    return max(lines, key=lambda line: (line["amount"] >= 0, line["period"]["end"], line["amount"]))


def period_end(subscription: Json) -> Instant:
    """Stripe's API has the period's end on the items from 2025 on, and on the subscription in earlier versions."""
    holders: Iterable[Mapping[str, int | None]] = (subscription, *subscription["items"]["data"])
    return EPOCH + max(holder.get("current_period_end") or 0 for holder in holders) * SECOND


def _held_while_debited(benefit: Benefit, debited: Sequence[Json]) -> Benefit:
    """Only a debit that follows a paid period extends the benefit, or it could be had without ever paying."""
    starts = [EPOCH + _main_line(invoice)["period"]["start"] * SECOND for invoice in debited]
    if benefit.expires_at and any(
        benefit.expires_at - LEEWAY <= start <= benefit.expires_at for start in starts
    ):
        benefit = benefit._replace(ends_at=benefit.expires_at + DEBIT_WAIT)
    return benefit._replace(processing=int(bool(debited)))


def _benefit(user: Did, subscription: Json, sale: Sale, paid: Sequence[tuple[Json, Payment]]) -> Benefit:
    """Paid invoices decide how long the benefit lasts.

    The subscription's status cannot decide, because it is already `active` while a bank debit is still unpaid.
    """
    expires_at, quantity, leeway = EPOCH, 0, NO_TIME
    for invoice, payment in paid:
        line = _main_line(invoice)
        start, end = line["period"]["start"] * SECOND, line["period"]["end"] * SECOND
        if invoice["id"] == subscription["latest_invoice"]:
            end = max(end, period_end(subscription))
        kept_until = end - payment.reversed_part(end - start)
        leeway = LEEWAY + Duration(1) if kept_until > start else NO_TIME
        if kept_until > start and kept_until >= expires_at:
            expires_at, quantity = kept_until, line.get("quantity") or 0
    ordered = sum(item.get("quantity") or 0 for item in subscription["items"]["data"])
    units = min(quantity, ordered) if expires_at else ordered
    cancel_at = subscription.get("cancel_at")
    stops = subscription["cancel_at_period_end"] or (
        cancel_at and cancel_at * SECOND <= period_end(subscription)
    )
    return Benefit(
        subscription["id"],
        user,
        "subscription",
        subscription["created"] * SECOND,
        ends_at=expires_at and expires_at + leeway,
        expires_at=expires_at or None,
        package=sale.name if sale.kind == "package" else None,
        bytes=Size(min(sale.gives * units, MAX_SIZE)) if sale.kind == "storage" else None,
        status=subscription["status"],
        renews=int(subscription["status"] not in ENDED and not stops),
        customer=subscription["customer"],
    )
