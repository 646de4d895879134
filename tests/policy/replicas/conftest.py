import pytest

from tests.support.harness import Harness, merged
from tests.support.needs import free_port


@pytest.fixture
def engine(postgres):
    return postgres


@pytest.fixture
async def make_replica(config, clock, directory):
    """A replica of this test's hold that is not yet started. The first has the public address."""
    address, made = config["server"]["addr"], []
    shared = merged(config, {"server": {"public_url": f"http://{address}"}, "gc": {"enabled": False}})

    def make():
        own = {"server": {"addr": f"127.0.0.1:{free_port()}" if made else address}}
        made.append(Harness(merged(shared, own), clock, directory))
        return made[-1]

    yield make
    for replica in made:
        await replica.stop()


@pytest.fixture
def replicas(make_replica):
    async def start(count, **settings):
        return [await make_replica().start(**settings) for _ in range(count)]

    return start
