"""notifyManifest beside the reference PDS, and at a hundred times the size."""

from collections.abc import AsyncIterator
from typing import Any

import orjson

from bench.figures import Figure, Samples, require
from bench.images import CHARGED_BYTES, Image
from bench.load import Post, notifications, notify_all, post_all
from bench.site import Site
from bench.stage import Stage
from hold.base.clock import Clock, format_instant
from hold.base.did import Did
from hold.records.ledger.model import LAYERS

CLIENTS = 16
PUSHES = 800

_PEER_PUSHES = 150
_WARM_UP = 48


async def measure(stage: Stage) -> AsyncIterator[Figure]:
    small, large = stage.scaled(10_000), stage.scaled(1_000_000)
    big_site, account = await stage.kept_site(large), await stage.pds.create_account()
    await fill_pds(stage.pds, account, small)
    for clients, target in ((CLIENTS, 15), (1, 6)):
        ours, at_scale, theirs = [], [], []
        for _ in stage.rounds:
            ours.append(await _hold_rate(await stage.new_site(small), stage.scaled(PUSHES), clients))
            at_scale.append(await _hold_rate(big_site, stage.scaled(PUSHES), clients))
            theirs.append(await _pds_rate(stage.pds, account, stage.scaled(_PEER_PUSHES), clients))
        work = f"notifyManifest, 10 new layers, {clients} client{'s' * (clients > 1)}"
        base = Samples(ours, "/s")
        yield Figure(work, base, "reference PDS", Samples(theirs, "/s"), at_least=target)
        yield Figure(
            f"The same at {large:,} records", Samples(at_scale, "/s"), f"at {small:,}", base, at_least=0.7
        )


async def total_used(callers: dict[Did, Any]) -> int:
    return sum([await caller.used() for caller in callers.values()])


async def fill_pds(pds: Any, account: Any, records: int) -> None:
    images_in_a_call = 20
    calls = -(-records // (10 * images_in_a_call))
    await post_all([_apply_writes(pds, account, images_in_a_call) for _ in range(calls)], 1)


async def _hold_rate(site: Site, count: int, clients: int) -> float:
    images = await site.stage(site.users[:CLIENTS], _WARM_UP + count)
    async with site.serving() as process:
        callers = site.callers(process)
        before = await total_used(callers)
        posts = notifications(callers, images)
        await notify_all(posts[:_WARM_UP], clients)
        rate = await notify_all(posts[_WARM_UP:], clients)
        require(await total_used(callers) == before + len(images) * CHARGED_BYTES, "usage is wrong")
    return rate


async def _pds_rate(pds: Any, account: Any, count: int, clients: int) -> float:
    rate, answers = await post_all([_apply_writes(pds, account, 1) for _ in range(count)], clients)
    require(all(len(answer["results"]) == 10 for answer in answers), "the PDS made too few records")
    return rate


def _apply_writes(pds: Any, account: Any, images: int) -> Post:
    shared = {"$type": LAYERS, "userDid": account.did, "createdAt": format_instant(Clock().now())}
    writes = [
        {
            "$type": "com.atproto.repo.applyWrites#create",
            "collection": LAYERS,
            "value": {
                **layer,
                **shared,
                "manifest": f"at://{account.did}/io.atcr.manifest/{image.digest[7:]}",
            },
        }
        for image in (Image(account.did, "app") for _ in range(images))
        for layer in image.manifest["layers"]
    ]
    body = orjson.dumps({"repo": account.did, "writes": writes})
    return Post(f"{pds.url}/xrpc/com.atproto.repo.applyWrites", account.access_token, body)
