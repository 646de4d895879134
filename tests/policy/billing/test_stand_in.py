"""The stand-in is evidence only as far as it agrees with the SDK, which is generated from Stripe's API."""

import inspect

import aiohttp
import pytest
import stripe as sdk

from hold.policy.billing.stripe_inbox import EVENT_TYPES
from tests.policy.billing.helpers import buy, checkout, subscribe
from tests.support.engines import on_sqlite
from tests.support.stripe import SECRET_KEY, StripeStandIn
from tests.support.stripe_types import answer_faults

PRICE = "line_items[0][price_data]"


@on_sqlite
async def test_its_events_are_the_sdks(stripe, user):
    stripe.cancel(await subscribe(stripe, user), at_once=True)
    await buy(stripe, user, "credits", "small")
    stripe.dispute(stripe.last("charge"))
    stripe.clear(stripe.pay(await checkout(user, "storage", "", quantity=5), delayed=True), succeeds=False)
    assert [fault for each in stripe.objects.values() for fault in answer_faults(each)] == []
    source = inspect.getsource(sdk.Event)
    kinds = {*EVENT_TYPES, *(event["type"] for event in stripe.all("event"))}
    assert [kind for kind in kinds if f'"{kind}"' not in source] == []


@on_sqlite
async def test_checkout_works_on_an_account_with_managed_payments(stripe, user):
    for order in (("package", "pro"), ("credits", "small")):
        assert (await checkout(user, *order)).startswith(f"{stripe.url}/pay/")


@pytest.mark.parametrize(
    ("verb", "path", "params", "fault"),
    [
        ("POST", "customers", {"metadta[a]": "b"}, "[metadta]: is unknown"),
        ("POST", "customers", {"api_key": "b"}, "[api_key]: is unknown"),
        ("POST", "checkout/sessions", {"mode": "subscribe"}, "[mode]: 'subscribe' is not one of"),
        (
            "POST",
            "checkout/sessions",
            {"managed_payments": "false"},
            "[managed_payments]: has the wrong shape",
        ),
        ("POST", "checkout/sessions", {"line_items[quantity]": "1"}, "[line_items]: has the wrong shape"),
        ("POST", "checkout/sessions", {f"{PRICE}[unit_amount]": "5"}, "[price_data][currency]: is required"),
        (
            "POST",
            "checkout/sessions",
            {f"{PRICE}[currency]": "usd", f"{PRICE}[unit_amount]": "5.0"},
            "is not int",
        ),
        (
            "POST",
            "checkout/sessions",
            {f"{PRICE}[currency]": "usd", f"{PRICE}[recurring][interval]": "monthly"},
            "[recurring][interval]: 'monthly' is not one of",
        ),
        ("POST", "checkout/sessions/cs_1/expire", {"now": "true"}, "[now]: is unknown"),
        ("POST", "subscriptions/sub_1", {"cancel_at_period_end": "yes"}, "'yes' is not bool"),
        ("DELETE", "subscriptions/sub_1", {"at_period_end": "true"}, "[at_period_end]: is unknown"),
        ("GET", "invoices", {"status": "all"}, "[status]: 'all' is not one of"),
        ("GET", "events", {"created[since]": "1"}, "[created]"),
    ],
)
async def test_a_request_that_does_not_fit_the_sdk_fails_its_test(clock, verb, path, params, fault):
    sent = {
        "data" if verb == "POST" else "params": params,
        "headers": {"Authorization": f"Bearer {SECRET_KEY}"},
    }
    stripe = await StripeStandIn(clock).__aenter__()
    async with aiohttp.request(verb, f"{stripe.url}/v1/{path}", **sent) as response:
        assert response.status == 400
    with pytest.raises(AssertionError, match="do not fit"):
        await stripe.__aexit__()
    [found] = stripe.faults
    assert fault in found


@on_sqlite
@pytest.mark.parametrize(
    ("kind", "fields", "fault"),
    [
        ("invoice", {"subscription": "sub_1"}, "Invoice.subscription: is unknown"),
        ("invoice", {"status_transitions": {"paid_at": 1, "paid": 1}}, "Invoice.status_transitions"),
        ("subscription", {"status": "cancelled"}, "Subscription.status: 'cancelled' is not one of"),
        ("charge", {"amount": "500"}, "Charge.amount: '500' is not int"),
        ("charge", {"amount": None}, "Charge.amount: None is not int"),
    ],
)
async def test_an_answer_that_does_not_fit_the_sdk_is_a_fault(hold, stripe, user, kind, fields, fault):
    stripe.pay(await checkout(user))
    stripe.last(kind).update(fields)
    await hold.operator.call("syncBilling", userDid=user.did)
    await hold.stop()
    assert stripe.faults and all(fault in each for each in stripe.faults)
    stripe.faults.clear()
