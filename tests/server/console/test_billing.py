"""What the billing page says of things that cannot be bought, and of subscriptions that change by themselves."""

import pytest

from tests.policy.billing.helpers import MONTH, subscribe
from tests.server.console.surfer import sign_in
from tests.support.engines import on_sqlite
from tests.support.stripe import StripeStandIn


@pytest.fixture
async def stripe(clock):
    async with StripeStandIn(clock) as stand_in:
        yield stand_in


@pytest.fixture
async def hold(stripe, start_hold):
    return await start_hold(**stripe.settings(), gc={"enabled": False})


@on_sqlite
async def test_what_cannot_help_has_its_reason_in_place_of_its_button(hold, stripe):
    member = await hold.member()
    surfer = await sign_in(member)
    stale = (await surfer.get("/account/billing")).form("buy", name="pro")
    await hold.member(member, tier="large")
    page = await surfer.get("/account/billing")
    assert "Not available: your limit on storage is already 100.0 MB." in page.text
    assert "Not available: you have no images to check." in page.text
    assert "Subscribe" not in page.text
    assert ((await surfer.submit(stale)).status, stripe.all("checkout.session")) == (400, [])


@on_sqlite
async def test_a_stopped_renewal_is_explained_and_can_be_resumed(hold, stripe):
    member = await hold.member()
    subscription = stripe.objects[await subscribe(stripe, member)]
    await hold.member(member, permissions=["blob:read"])
    await stripe.deliver(hold)
    await hold.member(member, permissions=["blob:write"])
    surfer = await sign_in(member)
    page = await surfer.get("/account/billing")
    assert "Renewal was stopped because the account may no longer push" in page.text
    assert "Resume" in page.text
    page = await surfer.submit(page.form("buy", name="pro"))
    assert "renews again" in page.text and "was stopped" not in page.text
    assert not subscription["cancel_at_period_end"]

    hold.clock.advance(MONTH)
    stripe.renew(subscription["id"], delayed=True)
    await stripe.deliver(hold)
    assert "A bank debit is on its way" in (await (await sign_in(member)).get("/account/billing")).text
