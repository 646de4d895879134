"""Debian's HAProxy with deploy/haproxy.cfg, in front of two replicas. Only the addresses are changed."""

import asyncio
import tempfile
import time

import aiohttp
import pytest

from hold.base.clock import SECOND
from tests.policy.replicas.helpers import Link
from tests.support.callers import Caller
from tests.support.harness import eventually
from tests.support.manual import changed
from tests.support.needs import ROOT, free_port
from tests.support.programs import serving

# Longer than two checks of a second each and the pause between them, wherever in their rhythm it begins.
STALL_SECONDS = 4.5


class Balancer:
    """Stands for the hold, to a `Caller`."""

    def __init__(self, draining, staying):
        self.draining, self._staying, self.url = draining, staying, staying.settings.server.url

    def __getattr__(self, name):
        return getattr(self._staying, name)


@pytest.fixture
async def link(config):
    with tempfile.TemporaryDirectory() as folder:  # pytest's is too long a name for a socket
        async with Link(config["database"]["url"], folder) as link:
            yield link


@pytest.fixture
async def balancer(link, make_replica, clock, tmp_path):
    port = free_port()
    settings = {"database": {"url": link.url}, "server": {"public_url": f"http://127.0.0.1:{port}"}}
    staying = await make_replica().start(**settings)
    draining = await make_replica().start(**settings, monitoring={"drain_delay": "5s"})
    addresses = {
        "parse-resolv-conf": f"nameserver unused 127.0.0.1:{free_port()}",
        "bind :8080": f"bind 127.0.0.1:{port}",
        "hold-1:8080": draining.url.removeprefix("http://"),
        "hold-2:8080": staying.url.removeprefix("http://"),
    }
    try:
        (tmp_path / "haproxy.cfg").write_text(changed((ROOT / "deploy/haproxy.cfg").read_text(), addresses))
        with serving("haproxy", tmp_path, port, "-db", "-f", "haproxy.cfg"):
            yield Balancer(draining, staying)
    finally:
        await finish(asyncio.create_task(draining.stop()), clock)


async def finish(stopping, clock):
    def is_done():
        clock.advance(SECOND)
        return stopping.done()

    await eventually(is_done)
    await stopping


async def statuses(server, path):
    """Of requests made at once, which a balancer spreads over the replicas that it believes to be ready."""

    async def status():
        async with aiohttp.request("GET", f"{server.url}/xrpc/{path}") as response:
            return response.status

    return set(await asyncio.gather(*(status() for _ in range(6))))


async def is_ready(server, status=200):
    return await statuses(server, "_ready") == {status}


async def test_a_short_stall_takes_no_replica_out_and_one_that_stops_is_left_alone(balancer, link, clock):
    user = Caller(balancer, balancer.operator.key)
    image = await user.push(b"layer")
    firehose_url = f"{balancer.url}/xrpc/com.atproto.sync.subscribeRepos?cursor=0"
    async with balancer.http.ws_connect(firehose_url) as firehose:
        assert (await firehose.receive(timeout=20)).type == aiohttp.WSMsgType.BINARY

    link.open.clear()
    seen, end = set(), time.monotonic() + STALL_SECONDS
    waiting = asyncio.create_task(user.used())
    while time.monotonic() < end:
        seen |= await statuses(balancer, "_health")
        await asyncio.sleep(0.1)
    link.open.set()
    assert (seen, await waiting) == ({200}, len(b"layer"))

    stopping = asyncio.create_task(balancer.draining.stop())
    try:
        await eventually(lambda: is_ready(balancer.draining, 503))
        await eventually(lambda: is_ready(balancer))
    finally:
        await finish(stopping, clock)
    assert await user.can_pull(image)
