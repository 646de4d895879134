import pytest

from tests.support.stripe import StripeStandIn, manual_settings


@pytest.fixture
async def stripe(clock):
    async with StripeStandIn(clock) as stand_in:
        yield stand_in


@pytest.fixture
async def hold(stripe, start_hold):
    return await start_hold(**stripe.settings(), gc={"enabled": False})


@pytest.fixture
async def manual(start_hold):
    """A hold with a catalogue and no Stripe."""
    return await start_hold(**manual_settings(), gc={"enabled": False})


@pytest.fixture
async def user(hold):
    return await hold.member()
