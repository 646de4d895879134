import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from hold.protocol.identity.outbound import Outbound
from hold.protocol.identity.resolver import DidResolver
from hold.protocol.repo.keys import PrivateKey
from tests.support.clock import ManualClock
from tests.support.directory import Directory


@pytest.fixture
def clock():
    return ManualClock(1_800_000_000_000)


@pytest.fixture
def key():
    return PrivateKey.generate()


@pytest.fixture
async def directory():
    async with Directory() as running:
        yield running


@pytest.fixture
async def outbound():
    client = Outbound(allow_private=True)
    yield client
    await client.close()


@pytest.fixture
async def guarded():
    client = Outbound(allow_private=False)
    yield client
    await client.close()


@pytest.fixture
def resolver(outbound, directory, clock):
    return DidResolver(outbound, directory.url, clock)


@pytest.fixture
async def site():
    """A loopback server that logs its `requests` and answers with whatever `answer(request)` returns."""

    async def handle(request):
        server.requests.append(request)
        response = server.answer(request)
        return response if isinstance(response, web.StreamResponse) else await response

    async with RawTestServer(handle, host="127.0.0.1") as server:
        server.requests = []
        server.answer = lambda _: web.Response(text="hello")
        server.address = f"http://127.0.0.1:{server.port}"
        yield server
