"""getQuota's rate, and its latency while the hold is busy."""

import asyncio
import os
import sys
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from subprocess import PIPE
from time import perf_counter
from typing import Any

from bench.figures import Figure, Samples, percentile, require
from bench.images import BLOB_BYTES, by_key, random_blobs
from bench.load import Post, notifications, notify_all, run, wrk
from bench.stage import Stage
from tests.support.needs import free_port

_SECONDS = 3
_PROBE_GAP_SECONDS = 0.005
_PUSH_GAP_SECONDS = 0.02


async def measure_rate(stage: Stage) -> AsyncIterator[Figure]:
    small, large = stage.scaled(10_000), stage.scaled(1_000_000)
    small_site, large_site = await stage.new_site(small), await stage.kept_site(large)
    async with small_site.serving() as lesser, large_site.serving() as greater, _empty_server() as empty:
        heavy = large_site.callers(greater)[large_site.users[0]]
        layers = await _check_answer(heavy)
        urls = (_url(heavy), _url(small_site.callers(lesser)[small_site.users[0]]), empty)
        rates = [[await wrk(url, stage.scaled(_SECONDS)) for url in urls] for _ in stage.rounds]
        await _check_answer(heavy)
    ours, at_small, floor = (Samples(column, "/s") for column in zip(*rates, strict=True))
    work = f"getQuota at {large:,} records, for a user with {layers:,} layers"
    yield Figure(work, ours, "empty aiohttp handler", floor, at_least=0.6)
    yield Figure("The same", ours, f"at {small:,}", at_small, at_least=0.8)


async def measure_latency(stage: Stage) -> AsyncIterator[Figure]:
    """The user asked about is the largest, and is one of those who push."""
    site = await stage.kept_site(stage.scaled(1_000_000))
    idle, busy = [], []
    for _ in stage.rounds:
        images = await site.stage(site.users[:16], stage.scaled(1000))
        await site.shelf.put(by_key(random_blobs(stage.scaled(10_000))))
        async with site.serving() as process:
            callers = site.callers(process)
            heavy = callers[site.users[0]]
            await heavy.quota()
            idle.append(await probe_during(heavy, asyncio.sleep(stage.scaled(_SECONDS))))
            busy.append(await probe_during(heavy, _keep_busy(process, notifications(callers, images))))
            await _check_answer(heavy)
    p99s = [Samples([percentile(times, 0.99) for times in rounds], "ms") for rounds in (busy, idle)]
    yield Figure("getQuota p99 during GC, an export and pushes", p99s[0], "idle", p99s[1])
    yield Figure(
        "The slowest of those answers, in any round", Samples([max(map(max, busy))], "ms"), at_most=100
    )


async def download_repo(process: Any) -> None:
    url = f"{process.url}/xrpc/com.atproto.sync.getRepo?did={process.did}"
    await run("curl", "--silent", "--show-error", "--fail", "--noproxy", "*", "--output", os.devnull, url)


def _url(caller: Any) -> str:
    return f"{caller.target.url}/xrpc/io.atcr.hold.getQuota?userDid={caller.did}"


async def _check_answer(caller: Any) -> int:
    """Against the user's layers, listed one by one. Returns how many they are."""
    layers, page = 0, {"cursor": ""}
    while "cursor" in page:
        page = await caller.call("getUserLayers", userDid=caller.did, limit=1000, cursor=page["cursor"])
        layers += len(page["layers"])
    quota = await caller.quota()
    require((quota["uniqueBlobs"], quota["used"]) == (layers, layers * BLOB_BYTES), f"wrong quota: {quota}")
    return layers


async def _keep_busy(process: Any, posts: list[Post]) -> None:
    """Pushes arrive at a steady pace, and last until an export and a collection have both ended."""
    long_work = asyncio.gather(process.gc(graceSeconds=3600), download_repo(process))
    for post in posts:
        await notify_all([post], 1)
        await asyncio.sleep(0 if long_work.done() else _PUSH_GAP_SECONDS)
    await long_work


async def probe_during(caller: Any, work: Awaitable[object]) -> list[float]:
    """Each answer's time in milliseconds."""
    task, times = asyncio.ensure_future(work), []
    while not task.done():
        started = perf_counter()
        async with caller.target.http.get(_url(caller), raise_for_status=True) as response:
            await response.read()
        times.append((perf_counter() - started) * 1000)
        await asyncio.sleep(_PROBE_GAP_SECONDS)
    await task
    return times


@asynccontextmanager
async def _empty_server() -> AsyncIterator[str]:
    port = free_port()
    command = (sys.executable, "-u", "-m", "bench.empty_server", str(port))
    process = await asyncio.create_subprocess_exec(*command, stdout=PIPE)
    try:
        require(process.stdout and await process.stdout.readline(), "the empty server did not start")
        yield f"http://127.0.0.1:{port}/"
    finally:
        process.kill()
        await process.wait()
