import pytest

from hold.base.clock import parse_instant
from tests.support.clock import ManualClock


@pytest.fixture
def clock():
    return ManualClock(parse_instant("2030-01-01"))


@pytest.fixture
async def hold(start_hold):
    """Public, with the partners `acme` and `rival`."""
    hold = await start_hold(server={"public": True}, gc={"enabled": False})
    for partner in ("acme", "rival"):
        await hold.operator.call("putPartner", id=partner)
    return hold
