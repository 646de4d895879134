"""Nothing is sold that cannot help its buyer."""

import pytest

from hold.base.clock import DAY, MINUTE, format_instant
from tests.policy.billing.helpers import (
    MONTH,
    audited,
    balance,
    benefits,
    checkout,
    funded,
    limit,
    spend,
    subscribe,
    synced,
)
from tests.support.callers import refusal
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import MIB, override, push_bytes

STORAGE = {"kind": "storage", "quantity": 5}
PACKAGES = {
    "fetcher": {"price": 100, "overrides": {"downloads": "1GB"}},
    "big-layers": {"price": 100, "overrides": {"blob_size": "1GB"}},
    "puller": {"price": 100, "tier": "puller"},
    "lenient": {"price": 100, "tier": "lenient"},
    "keeper": {"price": 100, "tier": "keeper"},
}
TIERS = {
    "huge": "1GB",
    "boundless": "unlimited",
    "puller": {"quota": "1MiB", "unlimited_pulls": True},
    "lenient": {"quota": "2MiB", "mode": "soft"},
    "keeper": "3MiB",
    "tidy": {"quota": "1MiB", "retention": {"keep_last": 3}},
}


@pytest.fixture
async def hold(stripe, start_hold):
    settings = stripe.settings(packages=PACKAGES)
    settings["quota"]["tiers"] |= TIERS
    return await start_hold(**settings, gc={"enabled": False})


async def why_not(user, kind="package", **order):
    """The reason of the refusal, which the user's account must give too."""
    refused = await user.refused("createCheckout", kind=kind, **order)
    assert refused.kind == (400, "NothingToGain")
    listed = (await user.call("getBillingAccount"))["unavailable"]
    assert [
        each["reason"] for each in listed if (each["kind"], each["name"]) == (kind, order.get("name", kind))
    ] == [refused.message]
    return refused.message


@on_sqlite
async def test_a_package_that_raises_no_limit_is_refused_with_the_reason(hold, stripe, user):
    assert "storage is already 1.0 GB" in await why_not(await hold.member(tier="huge"), name="pro")
    assert "storage is already 100.0 MB" in await why_not(await hold.member(tier="large"), name="pro")
    assert "storage is already unlimited" in await why_not(await hold.member(tier="boundless"), name="pro")
    assert "already unlimited" in await why_not(hold.operator, name="pro")
    assert "downloads is already unlimited" in await why_not(user, name="fetcher")
    await override(hold, user, 2 * MIB, resource="blob_size", rule="min")
    assert "the operator has fixed your limit on blob_size" in await why_not(user, name="big-layers")
    for rule in ("set", "min"):
        capped = await hold.member()
        await override(hold, capped, MIB, rule)
        assert "the operator has fixed your limit on storage at 1.0 MB" in await why_not(capped, name="pro")
    await hold.restart(quota={"limits": {"blob_size": "5MiB"}})
    assert "storage limit is lower" in await why_not(await hold.member(), name="big-layers")
    await hold.restart(quota={"mode": "disabled"})
    assert "already unlimited" in await why_not(user, name="pro")
    assert stripe.all("checkout.session") == []


@on_sqlite
async def test_any_one_gain_is_enough(hold, stripe, user):
    await override(hold, user, MIB)
    await checkout(user, "package", "puller")
    await checkout(user, "package", "lenient")
    assert "fixed" in await why_not(user, name="keeper")
    await hold.member(user, tier="tidy")
    await checkout(user, "package", "keeper")  # its tier removes no old images
    await hold.restart(quota={"limits": {"downloads": "1MiB"}}, pulls={"policy": "off"})
    await checkout(user, "package", "fetcher")
    assert "pulls are already unlimited" in await why_not(await hold.member(), name="puller")
    assert len(stripe.all("checkout.session")) == 4


@on_sqlite
async def test_what_covers_a_package_counts_until_its_last_week(hold, stripe, user):
    ends = format_instant(hold.clock.now() + MONTH)
    await hold.operator.call("grantPackage", userDid=user.did, package="pro", expiresAt=ends)
    for name in ("pro", "keeper"):
        assert "storage is already 100.0 MB" in await why_not(user, name=name)
    hold.clock.advance(MONTH - 6 * DAY)
    assert await checkout(user)


async def test_storage_is_not_sold_while_a_pool_is_what_binds(hold, stripe):
    user, mate = await funded(hold, 100), await hold.member(tier="large")
    pool = {"name": "team", "members": [user.did, mate.did]}
    await hold.operator.call("putPool", **pool, limit=3 * MIB)
    await checkout(user, **STORAGE)
    assert "pool 'team'" in await why_not(mate, **STORAGE)
    await push_bytes(mate, 3 * MIB)
    for order in (STORAGE, {"name": "pro"}):
        assert "pool 'team'" in await why_not(user, **order)
    assert (await refusal(spend(user, "boost"))).kind == (400, "NothingToGain")
    assert await balance(user) == 100
    await hold.operator.call("putPool", **pool, mode="soft")
    await checkout(user, **STORAGE)


@on_sqlite
async def test_storage_is_not_sold_on_a_full_hold(hold, stripe, user):
    await push_bytes(user, MIB)
    await hold.restart(quota={"limits": {"physical_storage": "1MiB"}})
    assert "hold itself is full" in await why_not(user, **STORAGE)
    await hold.restart(quota={"limits": {"physical_storage": "1GB"}})
    await checkout(user, **STORAGE)


@on_sqlite
async def test_credits_are_not_spent_on_nothing_nor_sold_with_nothing_to_buy(hold, stripe):
    user = await funded(hold, 100)
    assert "no images" in (await refusal(spend(user, "check"))).message
    await hold.restart(pulls={"policy": "off"})
    await checkout(user, "credits", "small")
    await hold.member(user, permissions=["blob:read"])
    assert "nothing that credits buy" in await why_not(user, "credits", name="small")
    await hold.restart(pulls={"policy": "reject"})
    await hold.operator.call("removeCrew", member=user.did)
    assert (await refusal(spend(user, "pulls"))).status == 403
    assert await balance(user) == 100


@on_sqlite
@pytest.mark.parametrize("order", [{"kind": "package", "name": "pro"}, STORAGE])
@pytest.mark.parametrize("by_date", [False, True])
async def test_subscribing_again_resumes_what_was_cancelled(hold, stripe, user, order, by_date):
    subscription = stripe.objects[await subscribe(stripe, user, **order)]
    if by_date:  # as the portal does in Stripe's flexible billing mode
        subscription["cancel_at"] = subscription["items"]["data"][0]["current_period_end"]
    else:
        stripe.cancel(subscription["id"])
    answer = await user.call("createCheckout", **order)
    assert answer == {"url": f"{hold.app.url}/billing/return", "resumed": True}
    assert (subscription["cancel_at_period_end"], subscription["cancel_at"]) == (False, None)
    assert ([each["renews"] for each in await benefits(user)], len(stripe.all("checkout.session"))) == (
        [True],
        1,
    )
    [entry] = await audited(hold, "billing.resumed")
    assert entry["actor"] == user.did


@on_sqlite
async def test_a_cancelled_subscription_that_gives_nothing_is_replaced_and_not_resumed(hold, stripe, user):
    old = await subscribe(stripe, user)
    hold.clock.advance(MONTH + 2 * DAY)
    stripe.renew(old, paid=False)
    stripe.cancel(old)
    await subscribe(stripe, user)
    assert [each["status"] for each in stripe.all("subscription")] == ["canceled", "active"]


@on_sqlite
async def test_an_open_checkout_is_closed_once_it_cannot_help(hold, stripe, user):
    for order in (("package", "keeper"), ("package", "pro"), ("storage", "")):
        await checkout(user, *order, quantity=5 if order[0] == "storage" else 1)
    await hold.member(user, tier="keeper")
    await stripe.deliver(hold)
    assert [each["status"] for each in stripe.all("checkout.session")] == ["expired", "open", "open"]


async def test_an_open_checkout_is_closed_after_an_override_a_gift_or_a_full_pool(hold, stripe):
    capped, gifted, pooled, _ = users = [await hold.member() for _ in range(4)]
    await hold.operator.call("putPool", name="team", members=[pooled.did], limit=MIB + 1000)
    await synced(hold)  # A hold's first sync reads every customer.
    for user in users:
        await checkout(user)
    await override(hold, capped, MIB)
    await hold.operator.call("grantPackage", userDid=gifted.did, package="pro")
    await push_bytes(pooled, MIB)

    def closed():
        hold.clock.advance(MINUTE // 10)
        return [each["status"] for each in stripe.all("checkout.session")] == ["expired"] * 3 + ["open"]

    await eventually(closed)


async def test_a_subscription_that_no_longer_helps_is_not_renewed(hold, stripe):
    promoted, covered, for_a_while, pooled = users = [await hold.member() for _ in range(4)]
    await subscribe(stripe, covered, "package", "keeper")
    for user in users:
        await subscribe(stripe, user)
    await hold.member(promoted, tier="huge")
    await override(hold, for_a_while, MIB, expiresAt=format_instant(hold.clock.now() + MONTH + 9 * DAY))
    await hold.operator.call("putPool", name="team", members=[pooled.did], limit=2 * MIB)
    await push_bytes(pooled, 2 * MIB)
    await synced(hold)
    assert await audited(hold, "billing.renewal_stopped") == []

    for wait in (MONTH - 2 * DAY, DAY):
        hold.clock.advance(wait)
        await synced(hold)
    stopped = {
        (each["subject"], each["detail"]["package"])
        for each in await audited(hold, "billing.renewal_stopped")
    }
    assert stopped == {(promoted.did, "pro"), (covered.did, "keeper")}
    assert sum(each["cancel_at_period_end"] for each in stripe.all("subscription")) == 2
    assert await limit(covered) == 100 * MIB


@on_sqlite
async def test_of_two_subscriptions_that_cover_each_other_one_stays(hold, stripe, user):
    await subscribe(stripe, user, "package", "keeper")
    await subscribe(stripe, user)
    await hold.restart(billing={"packages": {"keeper": {"tier": "large"}}})
    for wait in (MONTH - 3 * DAY, DAY, DAY):
        hold.clock.advance(wait)
        await synced(hold)
    assert sorted(each["renews"] for each in await benefits(user)) == [False, True]


@on_sqlite
async def test_a_package_that_is_no_longer_defined_is_not_renewed(hold, stripe, user):
    subscription = await subscribe(stripe, user, "package", "keeper")
    await hold.stop()
    hold.config["billing"]["packages"] = {"pro": {"tier": "large"}}
    await hold.restart()
    await hold.operator.call("syncBilling", userDid=user.did)
    assert not stripe.objects[subscription]["cancel_at_period_end"]  # There is time to mend a mistake.
    for wait in (MONTH - 2 * DAY, DAY):
        hold.clock.advance(wait)
        await synced(hold)
    assert stripe.objects[subscription]["cancel_at_period_end"]
    [entry] = await audited(hold, "billing.renewal_stopped")
    assert entry["detail"]["cause"] == "package_withdrawn"
