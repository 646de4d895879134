import pytest

from hold.base.clock import parse_instant
from tests.support.clock import ManualClock
from tests.support.harness import Harness, merged
from tests.support.needs import free_port
from tests.support.redis_server import RedisServer


@pytest.fixture
def clock():
    return ManualClock(parse_instant("2030-01-15T12:00"))


@pytest.fixture
def redis_server(tmp_path):
    with RedisServer(tmp_path) as server:
        yield server


@pytest.fixture
def counters(request):
    """The settings that say where pull counters live."""
    in_redis = getattr(request, "param", None) == "redis"
    return {"redis_url": request.getfixturevalue("redis_server").url} if in_redis else {}


@pytest.fixture
def limited(start_hold, counters):
    """Starts a public hold with these `pulls` settings, and one image of the operator's as `hold.image`."""

    async def start(policy="reject", *, settings=None, **pulls):
        base = {"server": {"public": True}, "pulls": {"policy": policy, **pulls, **counters}}
        hold = await start_hold(**merged(base, settings or {}))
        hold.image = await hold.operator.push(b"layer")
        return hold

    return start


@pytest.fixture
async def replica_of(clock, directory):
    """Starts a second server of the same hold."""
    started = []

    async def start(hold):
        server = {"addr": f"127.0.0.1:{free_port()}", "public_url": hold.settings.server.url}
        started.append(await Harness(hold.config, clock, directory).start(server=server))
        started[-1].image = hold.image
        return started[-1]

    yield start
    for replica in started:
        await replica.stop()
