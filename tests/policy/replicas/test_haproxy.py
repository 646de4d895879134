"""Debian's HAProxy with deploy/haproxy.cfg, in front of two replicas. Only the addresses are changed."""

import asyncio
import tempfile
import time

import aiohttp

from hold.base.clock import SECOND
from tests.policy.replicas.helpers import Link
from tests.support.callers import Caller
from tests.support.harness import eventually
from tests.support.manual import changed
from tests.support.needs import ROOT, free_port
from tests.support.programs import installed, serving

# Longer than two checks of a second each and the pause between them, wherever in their rhythm it begins.
STALL_SECONDS = 4.5


class Balancer:
    """Stands for the hold, to a `Caller`."""

    def __init__(self, hold, port):
        self._hold, self.url = hold, f"http://127.0.0.1:{port}"

    def __getattr__(self, name):
        return getattr(self._hold, name)

    async def status_of(self, path):
        async with self.http.get(f"{self.url}/xrpc/{path}") as response:
            return response.status

    async def readiness_is(self, statuses):
        return {await self.status_of("_ready") for _ in range(10)} == statuses


def haproxy(folder, port, replicas):
    addresses = {
        "parse-resolv-conf": f"nameserver unused 127.0.0.1:{free_port()}",
        "bind :8080": f"bind 127.0.0.1:{port}",
        "hold-1:8080": replicas[0].url.removeprefix("http://"),
        "hold-2:8080": replicas[1].url.removeprefix("http://"),
    }
    (folder / "haproxy.cfg").write_text(changed((ROOT / "deploy/haproxy.cfg").read_text(), addresses))
    return serving("haproxy", folder, port, "-db", "-f", "haproxy.cfg")


async def test_a_short_stall_takes_no_replica_out_and_one_that_stops_is_left_alone(
    replicas, config, clock, tmp_path
):
    installed("haproxy")
    with tempfile.TemporaryDirectory() as folder:  # pytest's is too long a name for a socket
        async with Link(config["database"]["url"], folder) as link:
            port = free_port()
            public = {"public_url": f"http://127.0.0.1:{port}"}
            settings = {"database": {"url": link.url}, "server": public}
            first, second = await replicas(2, **settings)
            with haproxy(tmp_path, port, [first, second]):
                balancer = Balancer(second, port)
                user = Caller(balancer, second.operator.key)
                image = await user.push(b"layer")
                async with second.http.ws_connect(
                    f"{balancer.url}/xrpc/com.atproto.sync.subscribeRepos?cursor=0"
                ) as firehose:
                    assert (await firehose.receive(timeout=20)).type == aiohttp.WSMsgType.BINARY

                link.open.clear()
                statuses, end = set(), time.monotonic() + STALL_SECONDS
                waiting = asyncio.create_task(user.used())
                while time.monotonic() < end:
                    statuses.add(await balancer.status_of("_health"))
                    await asyncio.sleep(0.1)
                link.open.set()
                assert (statuses, await waiting) == ({200}, len(b"layer"))

                await first.restart(monitoring={"drain_delay": "5s"})
                stopping = asyncio.create_task(first.stop())
                try:
                    await eventually(lambda: balancer.readiness_is({200, 503}))
                    await eventually(lambda: balancer.readiness_is({200}))
                finally:
                    clock.advance(5 * SECOND)
                    await stopping
                assert await user.can_pull(image)
            await second.stop()
