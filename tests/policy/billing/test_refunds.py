import pytest

from hold.base.clock import DAY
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
    spend,
    subscribe,
)
from tests.support.engines import on_sqlite
from tests.support.quota import MIB


@pytest.fixture
async def charge(stripe, user):
    """Of 5.00 USD, for 550 credits."""
    await buy(stripe, user, "credits", "small")
    return stripe.last("charge")


async def test_a_refund_takes_back_only_what_is_unspent(hold, stripe, user, charge):
    await spend(user, "boost")
    await hold.operator.call("grantCredits", userDid=user.did, amount=70)
    stripe.refund(charge)
    await stripe.deliver(hold)
    await hold.operator.call("syncBilling", userDid=user.did)

    assert await ledger(user) == [("bought", 550), ("spent", -100), ("granted", 70), ("taken_back", -450)]
    [invoice] = await invoices(user)
    assert (invoice["status"], invoice["refunded"], invoice["currency"]) == ("refunded", 500, "usd")
    [entry] = await audited(hold, "billing.refunded")
    assert (entry["subject"], entry["detail"]["creditsOwed"], entry["detail"]["credits"]) == (
        user.did,
        550,
        -450,
    )


@on_sqlite
async def test_partial_refunds_take_their_share_and_leave_later_credits(hold, stripe, user, charge):
    for _ in range(4):
        await spend(user, "boost")
    await buy(stripe, user, "credits", "small")
    for amount, left in ((100, 590), (100, 550), (300, 550)):
        stripe.refund(charge, amount)
        await stripe.deliver(hold)
        assert await balance(user) == left
    assert len(await audited(hold, "billing.refunded")) == 3


@on_sqlite
async def test_a_refund_that_is_heard_of_before_its_payment(hold, stripe, user):
    stripe.pay(await checkout(user, "credits", "small"))
    stripe.refund(stripe.last("charge"))
    for event in reversed(stripe.take_events()):
        await stripe.deliver(hold, [event])
        assert await ledger(user) == [("bought", 550), ("taken_back", -550)]


@on_sqlite
@pytest.mark.parametrize(("status", "kept"), [("won", True), ("lost", False)])
async def test_a_dispute_takes_back_until_it_is_won(hold, stripe, user, status, kept):
    await subscribe(stripe, user)
    dispute = stripe.dispute(stripe.last("charge"))
    await stripe.deliver(hold)
    assert (await limit(user), await balance(user), (await invoices(user))[0]["status"]) == (
        MIB,
        0,
        "disputed",
    )
    assert len(await audited(hold, "billing.disputed")) == 1

    stripe.close_dispute(dispute, status)
    await stripe.deliver(hold)
    assert (await limit(user), await balance(user)) == ((100 * MIB, 100) if kept else (MIB, 0))
    assert len(await audited(hold, "billing.restored")) == kept


@on_sqlite
async def test_only_a_dispute_that_moves_money_takes_back(hold, stripe, user, charge):
    for status, case_type, left in (
        ("warning_needs_response", "inquiry", 550),
        ("prevented", "block", 550),
        ("prevented", "resolution", 0),
    ):
        stripe.dispute(charge, status, case_type)
        await stripe.deliver(hold)
        assert await balance(user) == left


@on_sqlite
async def test_a_refund_ends_the_period_that_it_paid_for_and_no_other(hold, stripe, user):
    subscription = await subscribe(stripe, user, "storage", "", quantity=10)
    first = stripe.last("charge")
    for refunded, expected in ((first, MIB + 10 * GIB), (None, MIB)):
        hold.clock.advance(MONTH)
        stripe.renew(subscription)
        stripe.refund(refunded or stripe.last("charge"))
        await stripe.deliver(hold)
        assert await limit(user) == expected


@on_sqlite
async def test_half_a_refund_takes_half_the_period(hold, stripe, user):
    await subscribe(stripe, user)
    stripe.refund(stripe.last("charge"), 250)
    await stripe.deliver(hold)
    hold.clock.advance(MONTH // 2)
    assert await limit(user) == 100 * MIB
    hold.clock.advance(DAY + 1)
    assert await limit(user) == MIB


async def test_users_list_their_own_invoices_and_admins_everyones(hold, stripe, user, charge):
    other = await hold.member()
    await subscribe(stripe, other)
    assert [each["description"] for each in await invoices(other)] == ["Package pro"]
    first = await hold.operator.call("listInvoices", all=True, limit=1)
    second = await hold.operator.call("listInvoices", all=True, limit=1, cursor=first["cursor"])
    assert [page["invoices"][0]["userDid"] for page in (first, second)] == [other.did, user.did]
    assert "cursor" not in second
    for fields in ({"all": True}, {"userDid": user.did}):
        assert (await other.refused("listInvoices", **fields)).status == 403
