"""Nobody goes on paying once the hold no longer serves them."""

import pytest

from hold.base.clock import DAY, HOUR, MINUTE
from hold.policy.billing.worker import POLL
from hold.protocol.repo.syntax import hashed_key
from hold.records.ledger.model import manifest_uri
from tests.policy.alerts.helpers import subscribe as subscribe_to_alerts
from tests.policy.billing.helpers import (
    MONTH,
    audited,
    balance,
    benefits,
    checkout,
    invoices,
    limit,
    subscribe,
    synced,
    told,
)
from tests.support.callers import refusal
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import MIB
from tests.support.stripe import settled


def remove(hold, user):
    return hold.operator.call("removeCrew", member=user.did)


def delete_record(hold, user):
    where = {"repo": hold.did, "collection": "io.atcr.hold.crew", "rkey": hashed_key(user.did)}
    return hold.operator.call("com.atproto.repo.deleteRecord", **where)


def make_read_only(hold, user):
    return hold.member(user, permissions=["blob:read"])


def take_down(hold, user):
    return hold.operator.call("takeDown", userDid=user.did)


def erase_through_an_appview(_, user):
    return user.send("deleteUserData", {}, lxm="com.atproto.repo.getRecord")


async def retried(hold):
    """Moves the clock on until the work that waited for Stripe is done."""

    async def idle():
        # A jump while an alert is being sent would make that time out.
        due = await hold.app.db.value("SELECT MIN(due_at) FROM stripe_events")
        if due and due > hold.clock.now():
            hold.clock.advance(due - hold.clock.now() + POLL)
        return not await hold.app.billing.payments.inbox.waiting()

    await eventually(idle)


@on_sqlite
@pytest.mark.parametrize(
    ("depart", "cause"),
    [
        (remove, "not_crew"),
        (delete_record, "not_crew"),
        (make_read_only, "cannot_push"),
        (take_down, "taken_down"),
        (erase_through_an_appview, "erased"),
    ],
)
async def test_renewal_stops_and_paid_time_stays(hold, stripe, user, depart, cause):
    subscription = stripe.objects[await subscribe(stripe, user)]
    other = stripe.objects[await subscribe(stripe, await hold.member())]
    await checkout(user, "storage", "", quantity=5)
    await depart(hold, user)
    await stripe.deliver(hold)
    assert (subscription["status"], subscription["cancel_at_period_end"]) == ("active", True)
    assert (stripe.last("checkout.session")["status"], other["cancel_at_period_end"]) == ("expired", False)
    [entry] = await audited(hold, "billing.renewal_stopped")
    assert (entry["subject"], entry["detail"]["package"], entry["detail"]["cause"]) == (
        user.did,
        "pro",
        cause,
    )
    assert stripe.all("refund") == []

    assert (await refusal(checkout(user))).status == 403

    await hold.operator.call("liftTakedown", userDid=user.did)
    await hold.member(user, permissions=["blob:read", "blob:write"])
    await synced(hold)
    assert (await limit(user), subscription["cancel_at_period_end"]) == (100 * MIB, True)
    assert (await user.call("createCheckout", kind="package", name="pro"))["resumed"]
    await stripe.deliver(hold)
    assert not subscription["cancel_at_period_end"]


@on_sqlite
async def test_the_member_and_the_operator_are_told_once(hold, stripe, user, hooks):
    await hold.restart(alerts=hooks.settings)
    await subscribe_to_alerts(user, hooks, "/user")
    await subscribe(stripe, user)
    await hold.member(user, role="tester")
    await make_read_only(hold, user)
    await remove(hold, user)
    await stripe.deliver(hold)
    await synced(hold)
    await eventually(lambda: told(hooks, "billing.renewal_stopped") == ["/hook", "/hook/user"])
    assert len(await audited(hold, "billing.renewal_stopped")) == 1


@on_sqlite
async def test_a_renewal_that_is_turned_on_again_in_the_portal_is_stopped_again(hold, stripe, user):
    subscription = await subscribe(stripe, user)
    await remove(hold, user)
    await settled(hold)
    stripe.change(subscription, "customer.subscription.updated", cancel_at_period_end=False)
    await stripe.deliver(hold)
    assert stripe.objects[subscription]["cancel_at_period_end"]


@on_sqlite
@pytest.mark.parametrize("already_cancelled", [False, True])
async def test_an_unpaid_renewal_is_no_longer_collected(hold, stripe, user, already_cancelled):
    subscription = await subscribe(stripe, user)
    hold.clock.advance(MONTH)
    stripe.renew(subscription, paid=False)
    if already_cancelled:
        stripe.cancel(subscription)
    await remove(hold, user)
    await settled(hold)
    assert stripe.objects[subscription]["status"] == "canceled"


async def test_a_removal_outlasts_an_outage_and_a_restart_and_refunds_the_renewal_between(hold, stripe, user):
    subscription = await subscribe(stripe, user)
    hold.clock.advance(MONTH - HOUR)
    stripe.down = True
    await remove(hold, user)
    await hold.restart()
    hold.clock.advance(HOUR)
    stripe.renew(subscription)
    stripe.down = False
    await retried(hold)
    assert stripe.objects[subscription]["status"] == "canceled"
    assert [each["status"] for each in await invoices(user)] == ["refunded", "paid"]


@on_sqlite
async def test_a_stop_whose_answer_was_lost_is_still_audited(hold, stripe, user):
    await subscribe(stripe, user)

    async def fail_after_the_update(path):
        stripe.down = stripe.down or path.startswith("subscriptions/")

    stripe.before_answer = fail_after_the_update
    await remove(hold, user)
    await eventually(lambda: stripe.down)
    await hold.restart()
    stripe.down, stripe.before_answer = False, None
    await retried(hold)
    assert len(await audited(hold, "billing.renewal_stopped")) == 1


@on_sqlite
async def test_a_member_who_is_back_before_stripe_is_keeps_their_subscription(hold, stripe, user):
    subscription = await subscribe(stripe, user)
    stripe.down = True
    await remove(hold, user)
    await hold.member(user)
    stripe.renew(subscription)
    stripe.down = False
    await retried(hold)
    assert ([each["renews"] for each in await benefits(user)], stripe.all("refund")) == ([True], [])


@on_sqlite
@pytest.mark.parametrize("order", [("package", "pro"), ("credits", "small")])
async def test_a_checkout_that_is_paid_after_the_removal_is_refunded(hold, stripe, user, hooks, order):
    await hold.restart(alerts=hooks.settings)
    await subscribe_to_alerts(user, hooks, "/user")
    url = await checkout(user, *order)
    stripe.down = True
    await remove(hold, user)
    stripe.pay(url)
    stripe.down = False
    await retried(hold)
    await stripe.deliver(hold)
    assert ([each["status"] for each in await invoices(user)], await balance(user)) == (["refunded"], 0)
    assert [each for each in stripe.all("subscription") if each["status"] != "canceled"] == []
    await eventually(lambda: told(hooks, "billing.payment_returned") == ["/hook", "/hook/user"])


@on_sqlite
async def test_a_reader_may_still_pay_for_credits(hold, stripe, user):
    url = await checkout(user, "credits", "small")
    await make_read_only(hold, user)
    await settled(hold)
    stripe.pay(url)
    await stripe.deliver(hold)
    assert (await balance(user), stripe.all("refund")) == (550, [])


@on_sqlite
async def test_a_debit_that_arrives_later_is_refunded_or_else_the_operator_is_asked_to(
    hold, stripe, user, hooks
):
    await hold.restart(alerts=hooks.settings)
    session = stripe.pay(await checkout(user), delayed=True)
    await remove(hold, user)
    await settled(hold)
    assert stripe.last("subscription")["status"] == "canceled"
    stripe.read_only = {"refund"}
    stripe.clear(session)
    await stripe.deliver(hold)
    await hold.operator.call("syncBilling", userDid=user.did)
    await eventually(lambda: told(hooks, "billing.refund_refused") == ["/hook"])
    assert [path for _, path, _ in stripe.requests].count("refunds") == 1


@on_sqlite
async def test_a_payment_from_before_the_removal_is_kept_however_late_the_hold_hears_of_it(
    hold, stripe, user
):
    stripe.pay(await checkout(user))
    hold.clock.advance(MINUTE)
    await remove(hold, user)
    await stripe.deliver(hold)
    assert ([each["status"] for each in await invoices(user)], stripe.all("refund")) == (["paid"], [])
    assert stripe.last("subscription")["cancel_at_period_end"]


@on_sqlite
async def test_a_takedown_of_one_image_stops_nothing(hold, stripe, user):
    await subscribe(stripe, user)
    image = await user.push(b"layer")
    await hold.operator.call("takeDown", manifest=manifest_uri(user.did, image.digest))
    await hold.operator.call("syncBilling", userDid=user.did)
    assert (await benefits(user))[0]["renews"]


@on_sqlite
@pytest.mark.parametrize("obstacle", ["rights", "account"])
async def test_the_operator_is_told_of_a_renewal_that_cannot_be_stopped(hold, stripe, user, hooks, obstacle):
    await hold.restart(alerts=hooks.settings)
    subscription = await subscribe(stripe, user)
    if obstacle == "rights":
        stripe.read_only = {"subscription"}
    else:
        del stripe.objects[stripe.last("customer")["id"]]
    await remove(hold, user)
    await eventually(lambda: told(hooks, "billing.not_stopped") == ["/hook"])
    assert hooks.received[-1].json["data"]["subscription"] == subscription
    assert await audited(hold, "billing.renewal_stopped") == []


@on_sqlite
async def test_the_operator_is_told_when_the_key_is_gone_and_subscriptions_renew(hold, stripe, user, hooks):
    await subscribe(stripe, user)
    del hold.config["billing"]
    await hold.restart(alerts=hooks.settings)
    await eventually(lambda: told(hooks, "billing.unattended") == ["/hook"])


@on_sqlite
async def test_a_buyer_who_is_removed_while_stripe_makes_the_page_gets_no_link(hold, stripe, user):
    async def remove_meanwhile(path):
        if path == "customers":
            await remove(hold, user)

    stripe.before_answer = remove_meanwhile
    assert (await refusal(checkout(user))).status == 403


async def test_someone_whose_removal_billing_never_heard_of_is_not_renewed(hold, stripe, user, monkeypatch):
    subscription = stripe.objects[await subscribe(stripe, user)]
    with monkeypatch.context() as patched:  # as an earlier release removed members
        patched.setattr(hold.app.crew, "_on_departure", ())
        await remove(hold, user)
    hold.clock.advance(MONTH - 2 * DAY)
    await synced(hold)
    assert (subscription["cancel_at_period_end"], stripe.all("refund")) == (True, [])


@on_sqlite
async def test_a_renewal_that_cannot_be_stopped_holds_up_neither_its_refund_nor_closing_a_checkout(
    hold, stripe, user
):
    subscription = await subscribe(stripe, user)
    await checkout(user, "storage", "", quantity=5)
    stripe.read_only = {"subscription"}
    await remove(hold, user)
    stripe.renew(subscription)
    assert (await hold.operator.refused("syncBilling", userDid=user.did)).status == 503
    await eventually(lambda: stripe.last("charge")["refunded"], 5)
    assert stripe.last("checkout.session")["status"] == "expired"
