import asyncio
import json
import random
from itertools import permutations

import pytest

from hold.backends.db.base import database_fault
from hold.base.clock import DAY, HOUR, MINUTE, format_instant
from hold.policy.billing.statement import period_end
from tests.policy.billing.helpers import (
    MONTH,
    balance,
    buy,
    checkout,
    invoices,
    ledger,
    limit,
    replica_of,
    subscribe,
)
from tests.support.callers import refusal
from tests.support.engines import on_postgres, on_sqlite
from tests.support.harness import eventually
from tests.support.quota import MIB, push_bytes
from tests.support.stripe import settled, sign


async def post(hold, body, signature):
    headers = {} if signature is None else {"Stripe-Signature": signature}
    async with hold.http.post(f"{hold.url}/billing/stripe/webhook", data=body, headers=headers) as response:
        return response.status, (await response.json()).get("error")


async def stored_events(hold):
    return await hold.app.db.value("SELECT COUNT(*) FROM stripe_events")


async def outcome(user):
    [benefit] = (await user.call("getBillingAccount"))["benefits"]
    paid = [(each["amount"], each["status"], each["credits"]) for each in await invoices(user)]
    return (
        benefit["status"],
        benefit["renews"],
        benefit["expiresAt"],
        await limit(user),
        await ledger(user),
        paid,
    )


async def comes_to(condition, clock, step):
    """Moves the clock on until something periodic has happened."""

    async def happened():
        if await condition():
            return True
        clock.advance(step)
        await asyncio.sleep(0.05)
        return None

    await eventually(happened)


@on_sqlite
async def test_every_order_and_repetition_of_events_gives_one_result(hold, stripe):
    rng = random.Random(6)
    for order in permutations(range(4)):
        user = await hold.member()
        subscription = stripe.pay(await checkout(user))["subscription"]
        stripe.cancel(subscription, at_once=True)
        created, _, *later = stripe.take_events()
        events = [created, *later]
        assert [event["type"].rpartition(".")[2] for event in events] == [
            "created",
            "paid",
            "completed",
            "deleted",
        ]
        expiry = format_instant(period_end(stripe.objects[subscription]))
        for number in (*order, rng.randrange(4)):
            await stripe.deliver(hold, [events[number]])
        assert await outcome(user) == (
            "canceled",
            False,
            expiry,
            100 * MIB,
            [("package", 100)],
            [(500, "paid", 100)],
        )


@pytest.mark.parametrize("seed", range(3))
async def test_late_and_concurrent_events_of_a_whole_life_give_one_result(hold, stripe, user, seed):
    rng, undelivered = random.Random(seed), []
    stripe.page_size = 2
    subscription = stripe.pay(await checkout(user))["subscription"]
    first_charge = stripe.last("charge")
    for step in (
        lambda: stripe.renew(subscription),
        lambda: stripe.pay_invoice(stripe.renew(subscription, paid=False)),
        lambda: stripe.refund(first_charge, 250),
        lambda: stripe.cancel(subscription),
        lambda: stripe.renew(subscription),
    ):
        undelivered += stripe.take_events() * 2
        await stripe.deliver(hold, [undelivered.pop(rng.randrange(len(undelivered))) for _ in range(2)])
        step()
    undelivered += stripe.take_events()
    rng.shuffle(undelivered)
    assert set(await asyncio.gather(*(stripe.post(hold, event) for event in undelivered))) == {200}
    await settled(hold)
    assert await outcome(user) == (
        "canceled",
        False,
        format_instant(stripe.now * 1000 + 3 * MONTH),
        100 * MIB,
        [("package", 100), ("taken_back", -50)],
        [(500, "paid", 0), (500, "paid", 0), (500, "partly_refunded", 100)],
    )


@on_postgres
async def test_a_slow_reading_on_one_replica_cannot_undo_a_newer_one(hold, stripe, user):
    await subscribe(stripe, user)
    other = await replica_of(hold).start()
    read, release = asyncio.Event(), asyncio.Event()

    async def stall(path):
        if path == "charges" and not read.is_set():
            read.set()
            await release.wait()

    try:
        stripe.before_answer = stall
        slow = asyncio.create_task(hold.operator.call("syncBilling", userDid=user.did))
        await read.wait()
        stripe.refund(stripe.last("charge"))
        await stripe.deliver(other)
        release.set()
        await slow
    finally:
        await other.stop()
    assert (await limit(user), await ledger(user)) == (MIB, [("package", 100), ("taken_back", -100)])


@on_sqlite
async def test_a_forged_stale_or_altered_webhook_changes_nothing(hold, stripe, user):
    stripe.pay(await checkout(user))
    body = json.dumps(stripe.take_events()[-1]).encode()
    stale = sign(body, age=301)
    for sent, signature in (
        (body, None),
        (body, "nonsense"),
        (body, "t=1,v1=é"),
        (body, sign(body, "whsec_other")),
        (body, stale),
        (body, f"{sign(body).partition(',')[0]},{stale.partition(',')[2]}"),
        (body.replace(b'"amount_total": 500', b'"amount_total": 900'), sign(body)),
        (body + b" ", sign(body)),
        (b"\xff" + body, sign(body)),
    ):
        assert await post(hold, sent, signature) == (400, "InvalidSignature")
    for sent in (b"{", b"[]", b'{"type": "invoice.paid"}'):
        assert await post(hold, sent, sign(sent)) == (400, "InvalidRequest")
    assert (await stored_events(hold), await limit(user), await invoices(user)) == (0, MIB, [])

    assert await post(hold, body, sign(body, age=200)) == (200, None)
    await settled(hold)
    assert await limit(user) == 100 * MIB


@on_sqlite
async def test_other_events_and_other_sales_are_accepted_and_ignored(hold, stripe, user):
    await checkout(user, "credits", "small")
    stripe.last("checkout.session")["metadata"] = {"shop": "mugs"}
    stripe.pay(stripe.last("checkout.session")["url"])
    stripe.add("product", "prod", "product.created")
    foreign = stripe.add(
        "customer", "cus", metadata={"hold": "did:web:other.example.com", "hold_user": user.did}
    )
    stripe.add("invoice", "in", "invoice.paid", customer=foreign["id"], status="paid")
    await stripe.deliver(hold)
    assert (await balance(user), await invoices(user)) == (0, [])
    assert len((await user.call("exportUserData"))["privateData"]["billing"]["stripeCustomers"]) == 1


@on_sqlite
async def test_an_event_that_cannot_be_stored_is_not_acknowledged(hold, stripe, user, monkeypatch):
    stripe.pay(await checkout(user))

    async def full_disk(_):
        raise database_fault("the disk is full")

    with monkeypatch.context() as patched:
        patched.setattr(hold.app.db, "_commit", full_disk)
        assert await stripe.post(hold, stripe.take_events()[-1]) == 503
    assert await stored_events(hold) == 0


async def test_the_hold_serves_while_stripe_is_down_and_catches_up_after_a_restart(hold, stripe, user):
    subscriber = await hold.member()
    await subscribe(stripe, subscriber)
    stripe.pay(await checkout(user))
    stripe.down = True
    assert await stripe.post(hold, stripe.take_events()[-1]) == 200
    await hold.restart()
    await push_bytes(subscriber, 3 * MIB)
    assert (await refusal(checkout(subscriber, "credits", "small"))).kind == (503, "StripeUnavailable")
    assert await limit(user) == MIB

    stripe.down = False
    await comes_to(lambda: balance(user), hold.clock, 10_000)
    assert hold.clock.now() - stripe.last("charge")["created"] * 1000 < HOUR  # not by the sync


@on_sqlite
async def test_a_stripe_that_cannot_be_reached_or_refuses_the_key_is_named(hold, stripe, user):
    await hold.restart(billing={"stripe_secret_key": "sk_test_wrong"})
    assert "billing.stripe_secret_key" in (await refusal(checkout(user))).message
    await stripe.__aexit__()
    await hold.restart()
    assert (await refusal(checkout(user))).kind == (503, "StripeUnavailable")


async def test_the_periodic_sync_repairs_missed_events(hold, stripe, user):
    await hold.operator.call("syncBilling")
    stripe.pay(await checkout(user, "credits", "small"))
    await comes_to(lambda: balance(user), hold.clock, 30 * MINUTE)
    stripe.dispute(stripe.last("charge"))

    async def taken_back():
        return await balance(user) == 0

    await comes_to(taken_back, hold.clock, 30 * MINUTE)


@on_sqlite
async def test_the_sync_reads_everyone_when_stripe_has_forgotten_the_events(hold, stripe, user):
    await hold.operator.call("syncBilling")
    stripe.pay(await checkout(user, "credits", "small"))
    hold.clock.advance(31 * DAY)
    await comes_to(lambda: balance(user), hold.clock, MINUTE)


@on_sqlite
async def test_the_sync_asks_about_a_renewal_that_is_due(hold, stripe, user):
    await hold.restart(billing={"sync_interval": "1000d"})
    subscription = await subscribe(stripe, user)
    hold.clock.advance(MONTH)
    await hold.operator.call("syncBilling")
    await settled(hold)
    hold.clock.advance(HOUR)
    stripe.renew(subscription)
    for event in stripe.take_events():
        del stripe.objects[event["id"]]
    await hold.operator.call("syncBilling")
    await settled(hold)
    assert len(await invoices(user)) == 2


@on_sqlite
async def test_a_customer_lost_with_the_database_is_found_again(hold, stripe, user):
    await buy(stripe, user, "credits", "small")
    await hold.stop()
    for file in hold.settings.data_dir.glob("hold.db*"):
        file.unlink()
    await hold.start()
    assert await balance(user) == 0
    await hold.operator.call("syncBilling")
    await settled(hold)
    assert await balance(user) == 550
