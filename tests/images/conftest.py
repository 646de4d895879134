import pytest

from hold.images.manifest_copies import ManifestCopier
from tests.images.gc.helpers import Bucket
from tests.support.harness import merged
from tests.support.s3_proxy import S3Proxy


@pytest.fixture
def config(config):
    """No scheduled run, so that a test which moves the clock decides when GC runs."""
    return merged(config, {"gc": {"enabled": False}})


@pytest.fixture(autouse=True)
def _copies_only_when_asked(request, monkeypatch):
    """Otherwise moving the clock would send requests to the PDS at a moment that the test does not choose."""

    async def idle(_):
        pass

    if not request.node.get_closest_marker("copies_in_the_background"):
        monkeypatch.setattr(ManifestCopier, "run", idle)


@pytest.fixture
async def proxy(s3_server):
    async with S3Proxy(s3_server) as proxy:
        yield proxy


@pytest.fixture
async def s3_hold(s3_config, proxy, start_hold):
    """A hold that reaches its bucket through the proxy."""
    hold = await start_hold(storage=s3_config["storage"] | {"endpoint": proxy.endpoint})
    assert (await hold.app.ownership.renew()).may_delete
    yield hold
    await hold.stop()


@pytest.fixture
async def bucket(hold, storage_server):
    assert (await hold.app.ownership.renew()).may_delete
    return Bucket(hold, storage_server)


@pytest.fixture
def storage_server(request, storage_config):
    return request.getfixturevalue("s3_server") if storage_config else None
