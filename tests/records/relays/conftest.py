import pytest

from tests.support.needs import free_port
from tests.support.relay import Relay


@pytest.fixture
async def relay(clock):
    async with Relay(clock) as relay:
        yield relay


@pytest.fixture
async def hold(start_hold, relay):
    return await start_hold(
        server={"relays": [relay.url]}, monitoring={"metrics_addr": f"127.0.0.1:{free_port()}"}
    )
