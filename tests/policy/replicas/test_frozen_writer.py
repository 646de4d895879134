"""Real replicas on PostgreSQL. While one is frozen in the middle of a write, pulls go on and limits stay exact."""

import asyncio
import signal
from collections import Counter
from contextlib import asynccontextmanager

import asyncpg
import pytest

from hold.base.digest import digest_of
from tests.policy.metering.helpers import download, usage
from tests.policy.replicas.helpers import outcomes, via
from tests.support.callers import Image
from tests.support.harness import eventually, merged
from tests.support.needs import free_port
from tests.support.process import HoldProcess
from tests.support.quota import override
from tests.support.registry import Registry

LAYER = b"x" * 1000
PULLS = 7


@pytest.fixture
async def holds(config, directory, tmp_path):
    settings = {
        "server": {"public": True, "public_url": f"http://{config['server']['addr']}"},
        "gc": {"enabled": False},
        "pulls": {"policy": "reject", "authenticated": PULLS, "anonymous": 100},
    }
    addresses = [config["server"]["addr"], *(f"127.0.0.1:{free_port()}" for _ in range(2))]
    holds = [
        HoldProcess(
            merged(merged(config, settings), {"server": {"addr": address}}), directory, tmp_path / str(n)
        )
        for n, address in enumerate(addresses)
    ]
    try:
        await holds[0].start()
        await asyncio.gather(*(hold.start() for hold in holds[1:]))
        yield holds
    finally:
        await asyncio.gather(*(hold.stop() for hold in holds))


@asynccontextmanager
async def frozen_in_a_push(replica):
    """The block must end before PostgreSQL would end the frozen transaction."""
    image = Image.of(b"pushed while frozen")
    await replica.operator.upload_missing(image)
    watcher = await asyncpg.connect(replica.config["database"]["url"])
    try:
        async with watcher.transaction():
            await watcher.execute("LOCK TABLE repo_events IN EXCLUSIVE MODE")
            push = asyncio.create_task(replica.operator.notify(image, "other"))
            waiting = "SELECT pid FROM pg_locks WHERE NOT granted AND relation = 'repo_events'::regclass"
            writer = await eventually(lambda: watcher.fetchval(waiting))
            replica.process.send_signal(signal.SIGSTOP)
        async with asyncio.timeout(15):
            yield
        has_the_turn = "SELECT granted FROM pg_locks WHERE locktype = 'advisory' AND pid = $1"
        assert await watcher.fetchval(has_the_turn, writer), "the frozen replica did not have the turn"
    finally:
        replica.process.send_signal(signal.SIGCONT)
        await watcher.close()
    await push


async def test_pulls_go_on_and_each_is_counted_once(holds):
    first, second, frozen = holds
    owner = await first.member(name="ci")
    registry = await Registry.of(owner, "ci/app")
    image = await registry.push(LAYER, tag="v1")
    token = (await owner.call("createAccessToken", name="unused", access="read"))["token"]
    by_bytes, by_pulls = await first.member(), await first.member()
    await override(first, by_bytes, 5 * len(LAYER), resource="downloads")

    def from_both(caller, blob):
        return outcomes(download(via(hold, caller), owner, blob) for hold in (first, second) * 10)

    async with frozen_in_a_push(frozen):
        assert await Registry(first, "ci/app", token).serves(image, "v1")
        assert await Registry(second, "ci/app").serves(image, "v1")
        assert await via(second, by_pulls).exists(digest_of(LAYER))
        assert (await via(second, by_pulls).notify(image, operation="pull", userDid=owner.did))[
            "statsUpdated"
        ]
        assert Counter(await from_both(by_bytes, LAYER)) == {None: 5, "QuotaExceeded": 15}
        assert Counter(await from_both(by_pulls, image.config)) == {
            None: PULLS,
            "RateLimitExceeded": 20 - PULLS,
        }

    whole = len(image.data) + len(LAYER) + len(image.config)
    egress = 2 * whole + 5 * len(LAYER) + PULLS * len(image.config)
    assert (await usage(owner))["app"][1] == egress
    assert (await owner.call("exportUserData"))["statsRecords"][0]["pullCount"] == 3
    assert all("lastUsedAt" in each for each in (await owner.call("listAccessTokens"))["tokens"])

    await download(second.anonymous, owner, LAYER)
    await second.stop()
    assert (await usage(owner))["app"][1] == egress + len(LAYER)
