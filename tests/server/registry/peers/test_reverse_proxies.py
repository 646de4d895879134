"""The manual's recipes for nginx and Caddy, run by the real programs over TLS."""

import asyncio
import os
import ssl

import aiohttp
import pytest
from aiohttp import web

from hold.base.units import format_size
from tests.server.registry.peers.samples import Sample
from tests.support.loopback import LoopbackServer
from tests.support.quota import MIB, override
from tests.support.reverse_proxies import Caddy, Nginx


@pytest.fixture(params=[Nginx, Caddy])
def proxy(request, tmp_path):
    return request.param(tmp_path / "proxy")


@pytest.fixture
async def hold(start_process, proxy):
    """With the settings that the manual gives."""
    hold = await start_process(server={"public_url": proxy.url, "trusted_proxies": ["127.0.0.1"]})
    with proxy.in_front_of(hold.url):
        yield hold


async def test_an_image_with_a_large_layer_goes_in_and_comes_back(ci, proxy, skopeo, tmp_path):
    sample, name = Sample(tmp_path, sizes=(5000, 12 * MIB)), f"{proxy.host}/ci/app:v1"
    await skopeo.login(proxy.host, ci.token)

    await skopeo.copy(sample.source, f"docker://{name}")

    assert await ci.get("manifests/v1") == sample.manifest
    assert await skopeo.pulled_blobs(name) == sample.blobs


async def test_a_refusal_in_mid_stream_reaches_docker(hold, ci, proxy, docker, tmp_path):
    await override(hold, ci.caller, 3 * MIB)
    name = f"{proxy.host}/ci/app:big"
    await docker.login(proxy.host, ci.token)
    await docker("load", "--input", Sample(tmp_path, sizes=[30 * MIB]).docker_archive(name))

    pushed = await docker.run("push", name)

    assert pushed.stderr.startswith("denied: "), pushed
    assert format_size(3 * MIB) in pushed.stderr
    assert "Retrying" not in pushed.stdout


async def test_bodies_stream_both_ways_and_the_host_is_kept(proxy):
    """Each side sends the rest of its body only when the other has had the start, so a buffer would stall it."""
    half, seen = os.urandom(MIB), {}
    upload_began, download_began = asyncio.Event(), asyncio.Event()

    async def upload():
        yield half
        await upload_began.wait()
        yield half

    async def echo(request):
        start = await request.content.readexactly(1)
        upload_began.set()
        body = start + await request.content.read()
        seen.update(host=request.host, client=request.headers["X-Forwarded-For"], path=request.raw_path)
        response = web.StreamResponse()
        await response.prepare(request)
        await response.write(body[:1])
        await download_began.wait()
        await response.write(body[1:])
        return response

    upstream, path = LoopbackServer(), "/v2/ci/app/blobs/uploads/1?digest=sha256:00"
    upstream.app.router.add_patch("/v2/{rest:.*}", echo)
    trusting = ssl.create_default_context(cafile=proxy.certificate)
    async with upstream, aiohttp.ClientSession() as http, asyncio.timeout(60):
        with proxy.in_front_of(upstream.url):
            async with http.patch(proxy.url + path, data=upload(), ssl=trusting) as response:
                start = await response.content.readexactly(1)
                download_began.set()
                assert start + await response.content.read() == half * 2
    assert seen == {"host": proxy.host, "client": "127.0.0.1", "path": path}
