from itertools import count
from os import urandom

from tests.support.callers import refusal

MIB = 1024 * 1024
_PUSHES = count()


async def push_bytes(user, size, **fields):
    """The first byte is counted up, since random layers of a byte or two would sometimes be the same."""
    return await user.push((bytes([next(_PUSHES) % 256]) + urandom(size))[:size], **fields)


async def over_quota(awaitable):
    """The body of the refusal."""
    refused = await refusal(awaitable)
    assert refused.kind == (403, "QuotaExceeded")
    return refused.body


async def override(hold, user, value, rule="set", resource="storage", **fields):
    await hold.operator.call(
        "putOverride", userDid=user.did, resource=resource, rule=rule, value=value, **fields
    )
