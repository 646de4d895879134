import asyncio
from collections import Counter
from typing import NamedTuple

import pytest

from hold.base.clock import DAY, format_instant
from hold.base.digest import digest_of

PROXIED = {"server": {"trusted_proxies": ["127.0.0.1", "10.0.0.0/8"]}}

every_counter = pytest.mark.parametrize(
    ("engine", "counters"), [("sqlite", "sql"), ("postgres", "sql"), ("sqlite", "redis")], indirect=True
)


class Reply(NamedTuple):
    status: int
    headers: dict
    body: dict


async def pull(caller, *, via=None, token=None, blob=None, verb=None, **fields):
    """getBlob of the config of the hold's image. `via` is X-Forwarded-For, and `token` a pull pass."""
    hold = caller.target
    fields = {"did": hold.operator.did, "cid": digest_of(blob or hold.image.config), **fields}
    headers = {name: value for name, value in (("X-Forwarded-For", via), ("X-Pull-Pass", token)) if value}
    async with caller.request("com.atproto.sync.getBlob", fields, headers=headers, verb=verb) as response:
        return Reply(response.status, response.headers, await response.json())


async def served(caller, tries, **options):
    """How many of these pulls, made at once, were served. The others must be over the limit."""
    statuses = Counter(
        reply.status for reply in await asyncio.gather(*(pull(caller, **options) for _ in range(tries)))
    )
    assert statuses.keys() <= {200, 429}, statuses
    return statuses[200]


async def issue_pass(hold, allowance, lifetime=DAY, **fields):
    """The pass's id and its token."""
    expiry = format_instant(hold.clock.now() + lifetime)
    answer = await hold.operator.call("issuePullPass", allowance=allowance, expiresAt=expiry, **fields)
    return answer["pass"]["id"], answer["token"]
