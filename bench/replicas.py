"""Pushes and getQuota on PostgreSQL and S3, through one replica and through two."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack

from bench.figures import Figure, Samples, require
from bench.images import CHARGED_BYTES, S3Shelf
from bench.load import notifications, notify_all, wrk
from bench.pushes import CLIENTS, total_used
from bench.site import Site
from bench.stage import Stage

_PUSHES = 320


async def measure(stage: Stage) -> AsyncIterator[Figure]:
    shelf = S3Shelf(stage.s3)
    async with stage.postgres.database() as url:
        config = {"database": {"url": url}, "storage": shelf.settings}
        site = Site(stage.empty_folder("scratch"), stage.directory, config, shelf)
        await site.fill(stage.scaled(10_000))
        rates = [[await _rates(stage, site, replicas) for replicas in (1, 2)] for _ in stage.rounds]
    for column, work in enumerate((f"notifyManifest, {CLIENTS} clients", "getQuota")):
        one, two = (Samples([row[index][column] for row in rates], "/s") for index in (0, 1))
        yield Figure(f"{work}, on PostgreSQL with 2 replicas", two, "1 replica", one)


async def _rates(stage: Stage, site: Site, replicas: int) -> tuple[float, float]:
    images = await site.stage(site.users[:CLIENTS], stage.scaled(_PUSHES) + CLIENTS)
    async with AsyncExitStack() as stack:
        processes = [await stack.enter_async_context(site.serving(f"replica-{n}")) for n in range(replicas)]
        callers = [site.callers(process) for process in processes]
        before = await total_used(callers[0])
        spread = {user: callers[number % replicas][user] for number, user in enumerate(site.users)}
        posts = notifications(spread, images)
        await notify_all(posts[:CLIENTS], CLIENTS)
        pushes = await notify_all(posts[CLIENTS:], CLIENTS)
        require(await total_used(callers[-1]) == before + len(images) * CHARGED_BYTES, "usage is wrong")
        urls = [f"{process.url}/xrpc/io.atcr.hold.getQuota?userDid={site.users[0]}" for process in processes]
        return pushes, sum(await asyncio.gather(*(wrk(url, stage.scaled(3)) for url in urls)))
