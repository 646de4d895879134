"""SEPA and ACH debits, which take days to arrive and may fail."""

import pytest

from hold.base.clock import DAY, HOUR
from tests.policy.billing.helpers import MONTH, audited, benefits, checkout, limit, subscribe, synced
from tests.support.callers import refusal
from tests.support.engines import on_sqlite
from tests.support.quota import MIB


@pytest.fixture
async def invoice(hold, stripe, user):
    """Of a renewal whose debit has just begun."""
    subscription = await subscribe(stripe, user)
    hold.clock.advance(MONTH + HOUR)
    invoice = stripe.renew(subscription, delayed=True)
    await stripe.deliver(hold)
    return invoice


async def test_a_package_holds_while_its_renewal_is_debited(hold, stripe, user, invoice):
    hold.clock.advance(7 * DAY)
    assert await limit(user) == 100 * MIB
    assert (await benefits(user))[0]["processing"]
    stripe.pay_invoice(invoice)
    await stripe.deliver(hold)
    hold.clock.advance(22 * DAY)
    assert (await limit(user), await audited(hold, "billing.ended")) == (100 * MIB, [])


@on_sqlite
async def test_it_ends_when_the_debit_fails(hold, stripe, user, invoice):
    hold.clock.advance(5 * DAY)
    assert await limit(user) == 100 * MIB
    stripe.fail_debit(invoice)
    await stripe.deliver(hold)
    assert (await limit(user), stripe.last("subscription")["status"]) == (MIB, "past_due")


@on_sqlite
async def test_a_debit_that_is_never_heard_of_again_holds_for_three_weeks(hold, stripe, user, invoice):
    stripe.down = True
    hold.clock.advance(20 * DAY)
    assert await limit(user) == 100 * MIB
    hold.clock.advance(DAY)
    assert await limit(user) == MIB


@on_sqlite
async def test_a_debit_after_a_period_that_was_never_paid_holds_nothing(hold, stripe, user, invoice):
    stripe.fail_debit(invoice)
    hold.clock.advance(MONTH)
    stripe.renew(stripe.last("subscription")["id"], delayed=True)
    await stripe.deliver(hold)
    assert await limit(user) == MIB


@on_sqlite
async def test_the_sync_finds_a_debit_that_no_webhook_announced(hold, stripe, user):
    subscription = await subscribe(stripe, user)
    hold.clock.advance(MONTH + HOUR)
    stripe.renew(subscription, delayed=True)
    await synced(hold)
    stripe.down = True
    hold.clock.advance(5 * DAY)
    assert await limit(user) == 100 * MIB


@on_sqlite
@pytest.mark.parametrize("webhooks_arrive", [True, False])
async def test_after_a_failed_first_debit_the_package_can_be_bought_again(
    hold, stripe, user, webhooks_arrive
):
    session = stripe.pay(await checkout(user), delayed=True)
    refused = await refusal(checkout(user))
    assert refused.error == "AlreadySubscribed"
    stripe.clear(session, succeeds=False)
    if webhooks_arrive:
        await stripe.deliver(hold)
        assert stripe.last("subscription")["status"] == "canceled"
    await subscribe(stripe, user)
    assert [each["status"] for each in stripe.all("subscription")] == ["canceled", "active"]
    assert await limit(user) == 100 * MIB
    [entry] = await audited(hold, "billing.renewal_stopped")
    assert entry["detail"]["cause"] == "first_payment_failed"


@on_sqlite
@pytest.mark.parametrize(
    ("checkout_is", "method", "status"),
    [
        ("complete", "sepa_debit", "canceled"),
        ("open", "sepa_debit", "incomplete"),
        ("complete", "card", "incomplete"),
    ],
)
async def test_an_incomplete_subscription_is_cancelled_only_when_no_payment_can_follow(
    hold, stripe, user, checkout_is, method, status
):
    stripe.pay(await checkout(user), delayed=True)["status"] = checkout_is
    stripe.last("charge").update(status="failed", payment_method_details={"type": method})
    stripe.last("subscription")["status"] = "incomplete"
    await stripe.deliver(hold)
    assert stripe.last("subscription")["status"] == status


@on_sqlite
async def test_a_member_who_is_added_again_does_not_pay_beside_a_debit_that_is_on_its_way(hold, stripe, user):
    session = stripe.pay(await checkout(user), delayed=True)
    await hold.operator.call("removeCrew", member=user.did)
    await stripe.deliver(hold)
    await hold.member(user)
    assert stripe.last("subscription")["status"] == "canceled"
    assert (await refusal(checkout(user))).error == "AlreadySubscribed"
    stripe.clear(session)
    await stripe.deliver(hold)
    assert (await limit(user), stripe.all("refund")) == (100 * MIB, [])
