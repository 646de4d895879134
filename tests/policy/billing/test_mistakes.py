"""An operator's mistake, or a database that has forgotten a member, does not cost anyone their subscription."""

import pytest

from hold.base.clock import DAY, HOUR, MINUTE
from hold.ops.backup import back_up
from hold.ops.restore import restore
from tests.policy.billing.helpers import MONTH, balance, benefits, buy, invoices, subscribe, synced, told
from tests.support.engines import on_sqlite
from tests.support.harness import eventually


def changes_at(stripe):
    return [path for method, path, _ in stripe.requests if method != "GET"]


@pytest.fixture
async def go_back(hold, stripe, tmp_path):
    """Takes a backup, and returns what restores it as the manual says to after a disaster."""

    async def save():
        await back_up(hold.settings, hold.clock, tmp_path / "backup")
        hold.clock.advance(MINUTE)
        return load

    async def load():
        await hold.stop()
        hold.clock.advance(MINUTE)
        with (tmp_path / "backup").open("rb") as file:
            await restore(hold.settings, hold.clock, file, force=True, adopt=True)
        stripe.requests.clear()
        await hold.start()
        await synced(hold)

    return save


@on_sqlite
async def test_a_start_with_an_empty_data_directory_stops_nothing(hold, stripe, user, hooks, tmp_path):
    await subscribe(stripe, user)
    stripe.requests.clear()
    await hold.restart(data_dir=str(tmp_path / "not mounted"), alerts=hooks.settings)
    for _ in range(2):
        await synced(hold)
    assert changes_at(stripe) == []
    await eventually(lambda: told(hooks, "billing.stop_planned") == ["/hook"])


async def test_those_who_joined_since_a_backup_have_three_days_to_be_added_again(hold, stripe, go_back):
    load = await go_back()
    added, removed, _ = users = [await hold.member() for _ in range(3)]
    subscriptions = [stripe.objects[await subscribe(stripe, each)] for each in users]
    await load()
    await hold.operator.call("removeCrew", member=removed.did)
    hold.clock.advance(2 * DAY)
    await synced(hold)
    assert [each["cancel_at_period_end"] for each in subscriptions] == [False, True, False]
    await hold.member(added)
    hold.clock.advance(DAY)
    await synced(hold)
    assert [each["cancel_at_period_end"] for each in subscriptions] == [False, True, True]


@on_sqlite
@pytest.mark.parametrize("is_added_again", [True, False])
async def test_payments_of_a_member_who_came_back_since_a_backup_are_not_refunded_at_once(
    hold, stripe, user, go_back, is_added_again
):
    await buy(stripe, user, "credits", "small")
    await hold.operator.call("removeCrew", member=user.did)
    load = await go_back()
    await hold.member(user)
    await buy(stripe, user, "credits", "small")
    await load()
    assert changes_at(stripe) == []
    if is_added_again:
        await hold.member(user)
    hold.clock.advance(3 * DAY)
    await synced(hold)
    assert ((await invoices(user))[0]["status"], await balance(user)) == (
        ("paid", 1100) if is_added_again else ("refunded", 550)
    )


@on_sqlite
@pytest.mark.parametrize("is_debited", [False, True])
async def test_a_setting_that_is_mended_within_a_day_stops_nothing(hold, stripe, user, hooks, is_debited):
    subscription = await subscribe(stripe, user)
    hold.clock.advance(MONTH + HOUR if is_debited else MONTH - 3 * DAY)
    if is_debited:
        stripe.renew(subscription, delayed=True)
    stripe.requests.clear()
    for mode in ("disabled", "hard", "disabled"):
        await hold.restart(quota={"mode": mode}, alerts=hooks.settings)
        await synced(hold)
        assert changes_at(stripe) == []
        await eventually(lambda: told(hooks, "billing.stop_planned"))
        hold.clock.advance(20 * HOUR)
    hold.clock.advance(4 * HOUR)
    await synced(hold)
    assert not (await benefits(user))[0]["renews"]


@on_sqlite
async def test_the_wait_does_not_let_a_useless_renewal_through(hold, stripe, user):
    subscription = await subscribe(stripe, user)
    hold.clock.advance(MONTH - HOUR)
    await hold.restart(quota={"mode": "disabled"})
    await synced(hold)
    assert stripe.objects[subscription]["cancel_at_period_end"]
