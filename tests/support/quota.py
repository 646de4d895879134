from os import urandom

from tests.support.callers import refusal

MIB = 1024 * 1024


async def push_bytes(user, size, **fields):
    return await user.push(urandom(size), **fields)


async def over_quota(awaitable):
    """The body of the refusal."""
    refused = await refusal(awaitable)
    assert refused.kind == (403, "QuotaExceeded")
    return refused.body


async def override(hold, user, value, rule="set", resource="storage", **fields):
    await hold.operator.call(
        "putOverride", userDid=user.did, resource=resource, rule=rule, value=value, **fields
    )
