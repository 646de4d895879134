"""The secret key changes between Stripe's test mode and its live mode."""

import pytest

from hold.base.clock import DAY
from tests.policy.billing.helpers import MONTH, audited, benefits, limit, subscribe, synced
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import MIB


async def forget_modes(hold):
    """An earlier release did not store a customer's mode."""
    async with hold.app.db.write() as tx:
        await tx.run("UPDATE stripe_customers SET live = NULL")


@on_sqlite
@pytest.mark.parametrize("sandbox", [False, True])
async def test_test_subscribers_can_buy_and_delete_their_data_once_the_key_is_live(
    hold, stripe, user, sandbox
):
    leaver = await hold.member()
    for each in (user, leaver):
        await subscribe(stripe, each)
    await hold.restart(billing=stripe.switch_mode(sandbox=sandbox))
    await subscribe(stripe, user)
    assert ([each["renews"] for each in await benefits(user)], await limit(user)) == ([True], 100 * MIB)
    assert (await leaver.call("deleteUserData"))["crewDeleted"]


@pytest.mark.parametrize("mode_is_stored", [True, False])
async def test_what_test_payments_subscribed_to_ends_at_the_first_live_start(
    hold, stripe, user, mode_is_stored
):
    await subscribe(stripe, user)
    if not mode_is_stored:
        await forget_modes(hold)
    await hold.restart(billing=stripe.switch_mode())
    await eventually(lambda: audited(hold, "billing.ended"))
    assert (await limit(user), await benefits(user)) == (MIB, [])


@on_sqlite
async def test_a_test_key_does_not_end_what_real_money_pays_for(hold, stripe, user):
    await hold.restart(billing=stripe.switch_mode())
    await subscribe(stripe, user)
    await hold.restart(billing=stripe.switch_mode())
    await hold.operator.call("syncBilling", userDid=user.did)
    assert (await user.refused("deleteUserData")).status == 503
    assert await limit(user) == 100 * MIB


@on_sqlite
async def test_the_captain_can_write_off_subscriptions_that_the_key_cannot_reach(hold, stripe, user):
    await subscribe(stripe, user)
    await forget_modes(hold)
    await hold.stop()
    await hold.restart(billing=stripe.switch_mode(sandbox=True))
    await synced(hold)
    assert "--write-off" in (await user.refused("deleteUserData")).message
    payer, admin = await hold.member(), await hold.member(permissions=["crew:admin"])
    await subscribe(stripe, payer)
    assert (await admin.refused("syncBilling", userDid=user.did, writeOff=True)).status == 403
    assert (await hold.operator.refused("syncBilling", writeOff=True)).error == "InvalidRequest"
    for each in (user, payer):
        await hold.operator.call("syncBilling", userDid=each.did, writeOff=True)
    assert [each["subject"] for each in await audited(hold, "billing.written_off")] == [user.did]
    assert (await benefits(payer))[0]["renews"]
    assert (await user.call("deleteUserData"))["crewDeleted"]


@on_sqlite
async def test_a_renewal_that_was_paid_while_the_key_was_wrong_counts_once_it_is_right(hold, stripe, user):
    await hold.restart(billing=stripe.switch_mode())
    subscription = await subscribe(stripe, user)
    await hold.stop()
    hold.clock.advance(MONTH)
    stripe.renew(subscription)
    await hold.start(billing=stripe.switch_mode())
    for _ in range(2):
        await synced(hold)
        hold.clock.advance(DAY)
    await synced(hold)
    await hold.stop()
    await hold.start(billing=stripe.switch_mode())
    await synced(hold)
    assert await limit(user) == 100 * MIB
