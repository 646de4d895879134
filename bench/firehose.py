"""Many subscribers, one of which never reads."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from time import perf_counter
from typing import Any
from zlib import crc32

import aiohttp

from bench.figures import Figure, Samples, percentile, require
from bench.load import notifications, notify_all
from bench.stage import Stage

_PUSHES_A_SECOND = 20
_PUSHES = 600
"""Enough frames to fill the stalled subscriber's socket buffers."""


async def measure(stage: Stage) -> AsyncIterator[Figure]:
    site, subscribers = await stage.new_site(stage.scaled(10_000)), stage.scaled(500)
    images = await site.stage(site.users, stage.scaled(_PUSHES))
    async with site.serving() as process, AsyncExitStack() as stack:
        http = await stack.enter_async_context(aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)))
        url = f"{process.url}/xrpc/com.atproto.sync.subscribeRepos"
        stalled, *sockets = [await http.ws_connect(url) for _ in range(subscribers)]
        stalled._response.connection.transport.pause_reading()  # type: ignore[union-attr]
        readers = asyncio.gather(*(_read(socket, len(images)) for socket in sockets))
        sent_at = []
        for post in notifications(site.callers(process), images):
            sent_at.append(perf_counter())
            await asyncio.gather(notify_all([post], 1), asyncio.sleep(1 / _PUSHES_A_SECOND))
        received = await readers
        last_rev = (await process.head())["rev"].encode()
    require(len({checksum for checksum, _, _ in received}) == 1, "subscribers got different frames")
    require(last_rev in received[0][1], "the last frame is not the last commit")
    lags = [
        (came - sent) * 1000 for _, _, times in received for sent, came in zip(sent_at, times, strict=True)
    ]
    work = f"{subscribers} subscribers, one stalled, {_PUSHES_A_SECOND} pushes a second"
    yield Figure(f"{work}: median lag from request to frame", Samples([percentile(lags, 0.5)], "ms"))
    yield Figure("The same, p99. None of the others missed a frame", Samples([percentile(lags, 0.99)], "ms"))


async def _read(socket: Any, count: int) -> tuple[int, bytes, list[float]]:
    """A checksum of all the frames, the last frame, and when each came."""
    checksum, frame, times = 0, b"", []
    for _ in range(count):
        frame = await socket.receive_bytes(timeout=60)
        times.append(perf_counter())
        checksum = crc32(frame, checksum)
    return checksum, frame, times
