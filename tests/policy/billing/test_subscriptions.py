from os import urandom

import pytest

from hold.base.clock import DAY, HOUR, MINUTE
from tests.policy.billing.helpers import (
    GIB,
    MONTH,
    audited,
    balance,
    buy,
    checkout,
    invoices,
    ledger,
    limit,
    subscribe,
)
from tests.support.callers import refusal
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import MIB, over_quota, override, push_bytes


@pytest.fixture(autouse=True)
def _on_a_whole_second(clock):
    clock.advance(-clock.now() % 1000)


async def test_from_refused_push_through_purchase_and_cancellation_to_the_old_limit(hold, stripe, user):
    layer = urandom(3 * MIB)
    await over_quota(user.push(layer))
    url = await checkout(user)
    assert await limit(user) == MIB

    subscription = stripe.pay(url)["subscription"]
    await stripe.deliver(hold)
    image = await user.push(layer)
    assert (await user.quota())["tier"] == "large"
    assert (await user.call("createPortalSession"))["url"].startswith(f"{stripe.url}/portal/")

    stripe.cancel(subscription)
    await stripe.deliver(hold)
    [benefit] = (await user.call("getBillingAccount"))["benefits"]
    assert (benefit["package"], benefit["active"], benefit["renews"]) == ("pro", True, False)

    stripe.down = True  # so only the clock can end it
    hold.clock.advance(MONTH + DAY)
    assert await limit(user) == 100 * MIB
    hold.clock.advance(1)
    assert await limit(user) == MIB
    await over_quota(push_bytes(user, 2 * MIB))
    await hold.gc(reconcile=False)
    assert await user.download(image.manifest["layers"][0]["digest"]) == layer
    hold.clock.advance(MINUTE)
    [ended] = await eventually(lambda: audited(hold, "billing.ended"))
    assert (ended["subject"], ended["detail"]["package"]) == (user.did, "pro")


@on_sqlite
async def test_a_subscription_cancelled_at_once_holds_for_what_was_paid(hold, stripe, user):
    stripe.cancel(await subscribe(stripe, user), at_once=True)
    await stripe.deliver(hold)
    hold.clock.advance(MONTH - HOUR)
    assert await limit(user) == 100 * MIB


async def test_a_renewal_counts_once_it_is_paid(hold, stripe, user):
    subscription = await subscribe(stripe, user)
    hold.clock.advance(MONTH)
    unpaid = stripe.renew(subscription, paid=False)
    await stripe.deliver(hold)
    assert await limit(user) == 100 * MIB
    hold.clock.advance(DAY + 1)
    assert await limit(user) == MIB

    stripe.pay_invoice(unpaid)
    await stripe.deliver(hold)
    assert await limit(user) == 100 * MIB
    assert [(each["amount"], each["credits"]) for each in await invoices(user)] == [(500, 0), (500, 100)]


@on_sqlite
@pytest.mark.parametrize("order", [("package", "pro"), ("credits", "small")])
@pytest.mark.parametrize("succeeds", [True, False])
async def test_a_completed_checkout_grants_nothing_until_it_is_paid(hold, stripe, user, order, succeeds):
    session = stripe.pay(await checkout(user, *order), delayed=True)
    await stripe.deliver(hold)
    assert (await limit(user), await balance(user), await invoices(user)) == (MIB, 0, [])

    stripe.clear(session, succeeds=succeeds)
    await stripe.deliver(hold)
    bought = (100 * MIB, 100) if order[0] == "package" else (MIB, 550)
    assert (await limit(user), await balance(user)) == (bought if succeeds else (MIB, 0))


@on_sqlite
@pytest.mark.parametrize("on_items", [True, False])
async def test_the_period_ends_on_the_subscription_or_on_its_items(hold, stripe, user, on_items):
    subscription = stripe.objects[stripe.pay(await checkout(user))["subscription"]]
    [item] = subscription["items"]["data"]
    # Further ahead than the invoice says, so that only this field can explain the result.
    (item if on_items else subscription)["current_period_end"] = item.pop("current_period_end") + 5 * 86400
    await stripe.deliver(hold)
    stripe.faults = [
        each for each in stripe.faults if "current_period_end" not in each
    ]  # an older API's field
    subscription.pop("current_period_end", None)
    stripe.down = True
    hold.clock.advance(MONTH + 6 * DAY)
    assert await limit(user) == 100 * MIB
    hold.clock.advance(1)
    assert await limit(user) == MIB


@on_sqlite
async def test_a_lapse_leaves_the_tier_that_the_operator_gave(hold, stripe, user):
    await subscribe(stripe, user)
    await hold.member(user, tier="large")
    hold.clock.advance(MONTH + 2 * DAY)
    await eventually(lambda: audited(hold, "billing.ended"))
    assert await limit(user) == 100 * MIB


@on_sqlite
async def test_a_package_of_overrides_only_raises_and_the_operator_has_the_last_word(hold, stripe, user):
    await subscribe(stripe, user, "package", "roomy")
    assert await limit(user) == 10 * MIB
    await hold.member(user, tier="large")
    assert await limit(user) == 100 * MIB
    await override(hold, user, 2 * MIB)
    assert await limit(user) == 2 * MIB


async def test_extra_storage_adds_what_was_paid_to_the_resolved_limit(hold, stripe, user):
    await override(hold, user, 2 * MIB)
    first = await subscribe(stripe, user, "storage", "", quantity=20)
    await subscribe(stripe, user, "storage", "", quantity=5)
    assert await limit(user) == 2 * MIB + 25 * GIB
    assert [each["amount"] for each in await invoices(user)] == [50, 200]

    [item] = stripe.objects[first]["items"]["data"]
    for ordered, counted in ((10, 10), (50, 20)):
        item["quantity"] = ordered
        stripe.change(first, "customer.subscription.updated")
        await stripe.deliver(hold)
        assert await limit(user) == 2 * MIB + (counted + 5) * GIB
    hold.clock.advance(MONTH + DAY + 1)
    stripe.renew(first)
    await stripe.deliver(hold)
    assert await limit(user) == 2 * MIB + 50 * GIB


async def test_a_package_gives_its_credits_only_the_first_time(hold, stripe, user):
    stripe.cancel(await subscribe(stripe, user), at_once=True)
    hold.clock.advance(MONTH)
    await subscribe(stripe, user)
    await hold.operator.call("grantPackage", userDid=user.did, package="pro")
    assert await ledger(user) == [("package", 100)]
    assert len(await invoices(user)) == 2


@on_sqlite
async def test_nobody_pays_twice_for_one_package(hold, stripe, user):
    await checkout(user)
    older = stripe.last("checkout.session")
    stripe.pay(await checkout(user))  # and its webhooks are late
    assert older["status"] == "expired"
    assert (await refusal(checkout(user))).kind == (400, "AlreadySubscribed")
    assert len(stripe.all("customer")) == 1


@on_sqlite
async def test_a_purchase_gives_what_was_offered_at_checkout(hold, stripe, user):
    url = await checkout(user, "credits", "small")
    await hold.restart(billing={"credit_packages": {"small": {"credits": 1}}})
    stripe.pay(url)
    await stripe.deliver(hold)
    assert await ledger(user) == [("bought", 550)]


@on_sqlite
async def test_a_customer_deleted_at_stripe_is_replaced(hold, stripe, user):
    await buy(stripe, user, "credits", "small")
    stripe.last("customer")["deleted"] = True
    await buy(stripe, user, "credits", "small")
    assert (await balance(user), len(stripe.all("customer"))) == (1100, 2)


@on_sqlite
async def test_bad_orders_are_refused_by_name(hold, stripe, user):
    await hold.restart(
        billing={
            "packages": {"gift": {"tier": "large"}},
            "credit_packages": {"tiny": {"price": 1, "credits": 1}},
        }
    )
    assert (await user.refused("createPortalSession")).error == "NoCustomer"
    for order, error, cause in (
        ({"kind": "package", "name": "gold"}, "UnknownItem", "pro, roomy"),
        ({"kind": "package", "name": "gift"}, "NotForSale", "gift"),
        ({"kind": "package", "name": "pro", "quantity": 2}, "InvalidQuantity", "only extra storage"),
        ({"kind": "storage", "quantity": 4}, "InvalidQuantity", "from 5 to 10000"),
        ({"kind": "storage", "quantity": 10_001}, "InvalidQuantity", "from 5 to 10000"),
        ({"kind": "credits", "name": "tiny"}, "StripeRefused", "50 cents"),
    ):
        refused = await user.refused("createCheckout", **order)
        assert refused.kind == (400, error)
        assert cause in refused.message
    assert (
        await hold.operator.refused("createCheckout", kind="storage", quantity=5)
    ).error == "NothingToGain"
    for order in (("package", "pro"), ("credits", "small")):
        assert (await refusal(checkout(hold.stranger(), *order))).status == 403
    assert stripe.all("checkout.session") == []


@on_sqlite
async def test_a_removed_member_can_reach_the_portal_but_not_without_end(hold, stripe, user):
    await subscribe(stripe, user)
    await hold.operator.call("removeCrew", member=user.did)
    for _ in range(29):
        await user.call("createPortalSession")
    assert (await user.refused("createPortalSession")).status == 429
