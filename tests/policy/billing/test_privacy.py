import asyncio
import json

from hold.base.clock import Clock
from tests.policy.billing.helpers import (
    MONTH,
    audited,
    balance,
    buy,
    checkout,
    invoices,
    limit,
    spend,
    subscribe,
)
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import MIB, push_bytes
from tests.support.stripe import SECRET_KEY, WEBHOOK_SECRET, StripeStandIn
from tests.support.stripe_account import CARD_HOLDER


async def test_deletion_stops_every_charge_and_says_what_stays(hold, stripe, user):
    await subscribe(stripe, user)
    await hold.operator.call("grantPackage", userDid=user.did, package="roomy")
    stripe.pay(await checkout(user, "storage", "", quantity=5), delayed=True)  # the hold has not heard of it
    await checkout(user, "credits", "small")

    exported = (await user.call("exportUserData"))["privateData"]["billing"]
    assert "small" in [each["name"] for each in exported["recentCheckouts"]]

    kept = " ".join((await user.call("deleteUserData"))["kept"])
    assert [each["status"] for each in stripe.all("subscription")] == ["canceled", "canceled"]
    assert stripe.last("checkout.session")["status"] == "expired"
    assert [each["detail"]["cause"] for each in await audited(hold, "billing.renewal_stopped")] == [
        "erased"
    ] * 2
    for words in ("invoices, for accounting", "credit ledger", "cancelled subscriptions", "record at Stripe"):
        assert words in kept
    exported = (await user.call("exportUserData"))["privateData"]["billing"]
    assert [(each["origin"], each["renews"]) for each in exported["benefits"]] == [
        ("subscription", False)
    ] * 2
    assert (exported["invoices"], exported["balance"]) == (await invoices(user), 100)

    assert exported["packagesTaken"] == ["pro", "roomy"]
    assert "recentCheckouts" not in exported

    await hold.member(user)
    hold.clock.advance(MONTH)
    await subscribe(stripe, user)
    assert await balance(user) == 100


@on_sqlite
async def test_nothing_is_deleted_while_a_subscription_cannot_be_stopped(hold, stripe, user):
    await subscribe(stripe, user)
    await push_bytes(user, 100)
    stripe.down = True
    assert (await user.refused("deleteUserData")).kind == (503, "DeletionFailed")
    bystander = await hold.member()
    assert (await bystander.call("deleteUserData"))["crewDeleted"]

    del hold.config["billing"]
    await hold.restart()
    assert "billing.stripe_secret_key" in (await user.refused("deleteUserData")).message
    assert await user.used() == 100


@on_sqlite
async def test_a_customer_that_stripe_does_not_show_has_stopped_paying_only_if_deleted(hold, stripe, user):
    await subscribe(stripe, user)
    customer = stripe.objects.pop(stripe.last("customer")["id"])  # as with another account's key
    assert (await user.refused("deleteUserData")).status == 503
    stripe.objects[customer["id"]] = {"id": customer["id"], "object": "customer", "deleted": True}
    assert (await user.call("deleteUserData"))["crewDeleted"]


@on_sqlite
async def test_no_payment_data_reaches_the_repo_the_firehose_or_the_log(start_process):
    async with StripeStandIn(Clock()) as stripe:
        hold = await start_process(**stripe.settings(), log_level="debug")
        user = await hold.member()
        head = await hold.head()
        stripe.pay(await checkout(user))
        stripe.pay(await checkout(user, "credits", "small"))
        stripe.dispute(stripe.last("charge"))
        for event in stripe.take_events():
            await stripe.post(hold, event)

        async def caught_up():
            return not (await hold.operator.call("syncBilling"))["waiting"]

        await eventually(caught_up)
        await spend(user, "boost")
        await user.call("createPortalSession")
        assert (await limit(user), await hold.head()) == (105 * MIB, head)
        stripe.down = True
        await stripe.post(hold, stripe.last("event") | {"id": "evt_again"})
        await eventually(lambda: "ask Stripe again" in hold.log.read_text())
        stripe.down = False
        await push_bytes(user, 10)
        await user.call("deleteUserData")

        public = await hold.anonymous.call("com.atproto.sync.getRepo", did=hold.did)
        last = (await hold.head())["rev"].encode()
        async with asyncio.timeout(20), hold.subscribe(0) as socket:
            while last not in (frame := await socket.receive_bytes()):
                public += frame
        await hold.stop()

    seen = public + frame + hold.log.read_bytes()
    assert b"/billing/stripe/webhook" in seen
    for secret in (*stripe.objects, *CARD_HOLDER.values(), SECRET_KEY, WEBHOOK_SECRET, "Package pro"):
        assert secret.encode() not in seen
    database = b"".join(file.read_bytes() for file in hold.settings.data_dir.glob("hold.db*"))
    assert CARD_HOLDER["email"].encode() not in database


@on_sqlite
async def test_the_sdk_sends_no_telemetry(hold, stripe, user):
    await buy(stripe, user, "credits", "small")
    assert len(stripe.requests) > 3
    for *_, headers in stripe.requests:
        assert "X-Stripe-Client-Telemetry" not in headers
        assert not json.loads(headers["X-Stripe-Client-User-Agent"]).keys() & {"telemetry_id", "platform"}
