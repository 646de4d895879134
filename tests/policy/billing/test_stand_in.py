"""The stand-in is evidence only as far as it agrees with the SDK, which is generated from Stripe's API."""

import inspect

import stripe as sdk

from hold.policy.billing.stripe_inbox import EVENT_TYPES
from tests.policy.billing.helpers import buy, subscribe
from tests.support.engines import on_sqlite

CLASSES = {
    kind.OBJECT_NAME: kind
    for kind in (
        *(sdk.Charge, sdk.Customer, sdk.Dispute, sdk.Event, sdk.Invoice, sdk.InvoiceLineItem),
        *(sdk.InvoicePayment, sdk.Price, sdk.Subscription, sdk.SubscriptionItem, sdk.checkout.Session),
    )
}


def unknown_fields(value, kind=None):
    if isinstance(value, list):
        return {name for item in value for name in unknown_fields(item)}
    if not isinstance(value, dict):
        return set()
    kind = CLASSES.get(str(value.get("object")), kind)
    unknown = {f"{kind.__name__}.{name}" for name in value.keys() - kind.__annotations__} if kind else set()
    inner = getattr(kind, "_inner_class_types", {})
    return unknown.union(*(unknown_fields(item, inner.get(name)) for name, item in value.items()))


@on_sqlite
async def test_its_objects_and_events_are_the_sdks(stripe, user):
    stripe.cancel(await subscribe(stripe, user), at_once=True)
    await buy(stripe, user, "credits", "small")
    stripe.dispute(stripe.last("charge"))
    assert unknown_fields(list(stripe.objects.values())) == set()
    assert unknown_fields({"object": "invoice", "subscription": "sub_1"}) == {"Invoice.subscription"}
    source = inspect.getsource(sdk.Event)
    kinds = {*EVENT_TYPES, *(event["type"] for event in stripe.all("event"))}
    assert [kind for kind in kinds if f'"{kind}"' not in source] == []
