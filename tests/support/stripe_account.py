"""The objects in the stand-in's Stripe account, and what customers, banks and the operator do to them."""

import secrets
from copy import deepcopy

MONTH = 30 * 86400
CARD_HOLDER = {"email": "cardholder@example.com", "name": "Card Holder"}


def _listed(*items):
    return {"object": "list", "data": list(items), "has_more": False, "url": "/v1/embedded"}


class StripeAccount:
    def __init__(self, clock):
        self.clock = clock
        self.objects = {}
        self.live = False
        self._orders = {}

    @property
    def now(self):
        return self.clock.now() // 1000

    def all(self, kind):
        return [each for each in self.objects.values() if each["object"] == kind]

    def last(self, kind):
        return self.all(kind)[-1]

    def add(self, kind, prefix, event=None, **fields):
        name = f"{prefix}_{secrets.token_hex(12)}"
        self.objects[name] = {"id": name, "object": kind, "created": self.now, **fields}
        if kind != "refund":
            self.objects[name]["livemode"] = self.live
        return self.change(name, event)

    def change(self, name, event=None, **fields):
        thing = self.objects[name]
        thing.update(fields)
        if event:
            self.add("event", "evt", type=event, data={"object": deepcopy(thing)})
        return thing

    def open_checkout(self, params, item, base_url):
        price = item["price_data"]
        session = self.add(
            "checkout.session",
            "cs_test",
            **{name: params[name] for name in ("mode", "customer", "metadata", "success_url", "cancel_url")},
            status="open",
            payment_status="unpaid",
            amount_total=int(price["unit_amount"]) * int(item["quantity"]),
            currency=price["currency"],
            payment_intent=None,
            subscription=None,
        )
        self._orders[session["id"]] = (item, params.get("subscription_data", {}).get("metadata", {}))
        return self.change(session["id"], url=f"{base_url}/pay/{session['id']}")

    def pay(self, url, *, delayed=False):
        """Completes a Checkout, and returns it. A delayed payment, as by bank debit, waits for `clear`."""
        session = self.objects[url.rpartition("/")[2]]
        assert session["status"] == "open"
        if session["mode"] == "subscription":
            session["subscription"] = self._subscribe(session)["id"]
        if not delayed:
            self._collect(session)
        elif session["subscription"]:
            self._start_debit(self._latest_invoice(session["subscription"]))
        fields = {"status": "complete", "url": None, "customer_details": CARD_HOLDER}
        return self.change(session["id"], "checkout.session.completed", **fields)

    def clear(self, session, *, succeeds=True):
        if succeeds:
            self._collect(session)
        elif session["subscription"]:
            self.fail_debit(self._latest_invoice(session["subscription"]))
        self.change(session["id"], f"checkout.session.async_payment_{'succeeded' if succeeds else 'failed'}")

    def renew(self, name, *, paid=True, delayed=False):
        """Starts the next period, or ends a subscription that was cancelled.

        A delayed payment waits for `pay_invoice` or `fail_debit`.
        """
        subscription = self.objects[name]
        if (
            subscription["cancel_at_period_end"]
            or subscription["cancel_at"]
            or subscription["status"] == "canceled"
        ):
            return self.cancel(name, at_once=True)
        [item] = subscription["items"]["data"]
        item["current_period_start"] = item["current_period_end"]
        item["current_period_end"] += MONTH
        invoice = self._bill(subscription, "subscription_cycle")
        self.change(name, "customer.subscription.updated", status="active" if paid else "past_due")
        if delayed:
            return self._start_debit(invoice)
        return self.pay_invoice(invoice) if paid else self.change(invoice["id"], "invoice.payment_failed")

    def cancel(self, name, *, at_once=False):
        if at_once:
            return self.change(name, "customer.subscription.deleted", status="canceled", ended_at=self.now)
        return self.change(name, "customer.subscription.updated", cancel_at_period_end=True)

    def pay_invoice(self, invoice):
        (self._debit_of(invoice) or self._charge_invoice(invoice))["status"] = "succeeded"
        invoice["payments"]["data"][0]["status"] = "paid"
        return self.change(
            invoice["id"],
            "invoice.paid",
            status="paid",
            amount_paid=invoice["amount_due"],
            status_transitions={"paid_at": self.now},
        )

    def fail_debit(self, invoice):
        """Stripe voids a first invoice and leaves its subscription active. It goes on collecting a later one."""
        self.change(self._debit_of(invoice)["id"], "charge.failed", status="failed")
        self.change(invoice["id"], "invoice.payment_failed")
        if invoice["billing_reason"] == "subscription_create":
            invoice["payments"]["data"][0]["status"] = "canceled"
            self.change(invoice["id"], "invoice.voided", status="void")
        else:
            subscription = invoice["parent"]["subscription_details"]["subscription"]
            self.change(subscription, "customer.subscription.updated", status="past_due")

    def refund(self, charge, amount=None):
        total = charge["amount_refunded"] + amount if amount else charge["amount"]
        self.change(
            charge["id"], "charge.refunded", amount_refunded=total, refunded=total == charge["amount"]
        )

    def dispute(self, charge, status="needs_response", case_type="chargeback"):
        charge["disputed"] = True
        fields = {"charge": charge["id"], "amount": charge["amount"], "status": status}
        fields["payment_method_details"] = {"type": "card", "card": {"case_type": case_type}}
        return self.add("dispute", "dp", "charge.dispute.created", **fields)

    def close_dispute(self, dispute, status):
        self.change(dispute["id"], "charge.dispute.closed", status=status)

    def _subscribe(self, session):
        order, metadata = self._orders[session["id"]]
        item = {
            "object": "subscription_item",
            "quantity": int(order["quantity"]),
            "price": {"object": "price", "unit_amount": int(order["price_data"]["unit_amount"])},
            "current_period_start": self.now,
            "current_period_end": self.now + MONTH,
        }
        subscription = self.add(
            "subscription",
            "sub",
            "customer.subscription.created",
            customer=session["customer"],
            currency=session["currency"],
            metadata=metadata,
            status="incomplete",
            cancel_at=None,
            cancel_at_period_end=False,
            latest_invoice=None,
            items=_listed(item),
        )
        self._bill(subscription, "subscription_create")
        return self.change(subscription["id"], "customer.subscription.updated", status="active")

    def _bill(self, subscription, reason):
        [item] = subscription["items"]["data"]
        amount = item["quantity"] * item["price"]["unit_amount"]
        period = {"start": item["current_period_start"], "end": item["current_period_end"]}
        invoice = self.add(
            "invoice",
            "in",
            customer=subscription["customer"],
            customer_email=CARD_HOLDER["email"],
            currency=subscription["currency"],
            billing_reason=reason,
            status="open",
            amount_due=amount,
            amount_paid=0,
            status_transitions={"paid_at": None},
            parent={
                "type": "subscription_details",
                "subscription_details": {"subscription": subscription["id"]},
            },
            lines=_listed(
                {"object": "line_item", "amount": amount, "quantity": item["quantity"], "period": period}
            ),
            payments=_listed(),
        )
        subscription["latest_invoice"] = invoice["id"]
        return invoice

    def _latest_invoice(self, subscription):
        return self.objects[self.objects[subscription]["latest_invoice"]]

    def _charge_invoice(self, invoice):
        charge = self._charge(invoice["customer"], invoice["amount_due"], invoice["currency"])
        payment = {"type": "payment_intent", "payment_intent": charge["payment_intent"]}
        invoice["payments"] = _listed({"object": "invoice_payment", "status": "open", "payment": payment})
        return charge

    def _start_debit(self, invoice):
        self.change(self._charge_invoice(invoice)["id"], "charge.pending", status="pending")
        return invoice

    def _debit_of(self, invoice):
        intents = [each["payment"]["payment_intent"] for each in invoice["payments"]["data"]]
        pending = (each for each in self.all("charge") if each["status"] == "pending")
        return next((each for each in pending if each["payment_intent"] in intents), None)

    def _collect(self, session):
        session["payment_status"] = "paid"
        if session["subscription"]:
            self.pay_invoice(self._latest_invoice(session["subscription"]))
        else:
            charge = self._charge(session["customer"], session["amount_total"], session["currency"])
            session["payment_intent"] = charge["payment_intent"]

    def _charge(self, customer, amount, currency):
        return self.add(
            "charge",
            "ch",
            customer=customer,
            amount=amount,
            currency=currency,
            status="succeeded",
            amount_refunded=0,
            refunded=False,
            disputed=False,
            payment_intent=f"pi_{secrets.token_hex(12)}",
            billing_details=CARD_HOLDER,
        )
