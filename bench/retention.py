"""How long a retention preview takes for a user with many manifests, and what it does to other requests."""

from collections.abc import AsyncIterator
from typing import Any

import orjson

from bench.figures import Figure, Samples, require, timed
from bench.images import CHARGED_BYTES
from bench.quota import probe_during
from bench.site import Site
from bench.stage import Stage
from tests.server.console.surfer import sign_in

_KEPT = 10


async def measure(stage: Stage) -> AsyncIterator[Figure]:
    """The preview removes nearly everything, which makes its answer as long as it can be."""
    site = Site(stage.empty_folder("scratch"), stage.directory)
    small, large = counts = (stage.scaled(1000), stage.scaled(10_000))
    await site.fill(0)
    for user, count in zip(site.users, counts, strict=False):
        await site.push_tagged(user, count)
    previews: tuple[list[float], ...] = ([], [])
    pages: list[float] = []
    others: list[float] = []
    async with site.serving() as process:
        callers = list(site.callers(process).values())
        for caller in callers[:2]:
            await caller.call("putRetentionPolicy", repositories="*", keepLast=_KEPT, keepTags=["release-*"])
        surfer = await sign_in(callers[1])
        for _ in stage.rounds:
            for caller, count, seconds in zip(callers, counts, previews, strict=False):
                _check(await _preview(caller, seconds), count)
            others.append(max(await probe_during(callers[2], _preview(callers[1], []))))
            with timed(pages):
                page = await surfer.get("/account/repositories/manifests", name="app", sort="exclusive")
            require(page.status == 200 and page.rows, "the repository's page listed nothing")
    yield Figure(f"Retention preview of {large:,} manifests", Samples(previews[1], "s"), at_most=2)
    each = [
        Samples([s / count * 1e6 for s in seconds], "µs")
        for seconds, count in zip(previews, counts, strict=True)
    ]
    yield Figure("The same, for each manifest", each[1], f"at {small:,}", each[0], at_most=1.25)
    yield Figure("Another user's slowest getQuota meanwhile", Samples(others, "ms"), at_most=100)
    yield Figure("The console's page of that repository", Samples(pages, "s"))


async def _preview(caller: Any, seconds: list[float]) -> bytes:
    """The answer is not parsed here, so that the time is the hold's alone."""
    with timed(seconds):
        async with caller.request("runRetention", {"dryRun": True}) as response:
            return bytes(await response.read())


def _check(body: bytes, count: int) -> None:
    answer, going = orjson.loads(body), max(0, count - _KEPT)
    found = (len(answer.get("manifests", ())), answer.get("freed"))
    require(found == (going, going * CHARGED_BYTES), f"the preview has {found} manifests and bytes")
