"""The request-rate limit of exports, firehose connections and DID look-ups."""

import asyncio

import aiohttp
import pytest

from hold.base.clock import HOUR, SECOND
from hold.base.errors import RateLimited
from hold.policy.pulls import rates
from hold.protocol.repo.keys import PrivateKey
from hold.settings.pulls import RateLimitSettings
from tests.policy.pulls.helpers import PROXIED, pull
from tests.support.callers import Caller, refusal
from tests.support.engines import on_sqlite


def export(hold, via="192.0.2.1"):
    return hold.anonymous.send(
        "com.atproto.sync.getRepo", {"did": hold.did}, headers={"X-Forwarded-For": via}
    )


def impostor(hold):
    """Signs with a key that is not the one in its DID document."""
    return Caller(hold, PrivateKey.generate(), hold.stranger().did)


@on_sqlite
async def test_exports_are_limited_for_each_address_and_earned_back(start_hold, clock):
    hold = await start_hold(rate_limit={"exports": 3}, **PROXIED)
    for _ in range(3):
        await export(hold)

    refused = await refusal(export(hold))
    assert (refused.kind, refused.headers["Retry-After"]) == ((429, "RateLimitExceeded"), "20")
    assert "3 repo exports in 1m" in refused.message
    await export(hold, via="192.0.2.2")
    await hold.head()
    clock.advance(20 * SECOND - 1)
    await refusal(export(hold))
    clock.advance(1)
    await export(hold)
    await refusal(export(hold))

    await hold.restart(rate_limit={"enabled": False})
    for _ in range(4):
        await export(hold)


@on_sqlite
async def test_firehose_connections_are_limited(start_hold):
    hold = await start_hold(rate_limit={"firehose": 1})
    async with hold.subscribe(0) as socket:
        with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
            await hold.subscribe()
        assert refused.value.status == 429
        assert await socket.receive_bytes(timeout=20)
    await export(hold)


@on_sqlite
async def test_only_look_ups_for_bad_tokens_use_up_the_limit(limited, directory):
    hold = await limited("off", settings={"rate_limit": {"lookups": 3}})
    known = [hold.stranger() for _ in range(6)]
    for user in known:
        await user.call("getQuotaBreakdown")
    directory.lookups.clear()

    refusals = await asyncio.gather(*(impostor(hold).refused("getQuotaBreakdown") for _ in range(10)))
    assert sorted(refused.status for refused in refusals) == [401] * 3 + [429] * 7
    assert (await pull(hold.stranger())).status == 200, "a public hold goes on serving"
    await known[0].call("getQuotaBreakdown")
    assert len(directory.lookups) == 3


def test_a_flood_of_addresses_is_forgotten_and_a_clock_step_adds_no_wait(clock, monkeypatch):
    monkeypatch.setattr(rates, "CAPACITY", 10)
    limits = rates.RequestRates(RateLimitSettings(exports=1), clock)
    limits.spend(rates.EXPORTS, "first")
    clock.advance(-HOUR)
    with pytest.raises(RateLimited) as refused:
        limits.spend(rates.EXPORTS, "first")
    assert refused.value.headers["Retry-After"] == "60"

    for number in range(10):
        limits.spend(rates.EXPORTS, str(number))
    limits.spend(rates.EXPORTS, "first")
