"""Counters in Redis, and what happens when it fails."""

import signal

import pytest

from hold.base.clock import HOUR, SECOND
from tests.policy.pulls.helpers import PROXIED, pull, served
from tests.support.receivers import WebhookReceiver

pytestmark = pytest.mark.parametrize(("engine", "counters"), [("sqlite", "redis")], indirect=True)


async def test_counters_are_hashed_keys_that_redis_expires(limited, redis_server):
    hold = await limited(settings=PROXIED)
    redis_server.client.set("someone else's", "stays")
    await served(hold.anonymous, 3, via="192.0.2.1")

    [key] = redis_server.client.keys("hold:*")
    assert "192.0" not in key
    assert redis_server.client.hget(key, "used") == "3"
    assert 5 * HOUR < redis_server.client.pttl(key) <= 6 * HOUR + 60 * SECOND
    assert await hold.app.db.all("SELECT * FROM pull_counters") == []
    await hold.operator.call("resetPulls", all=True)
    assert redis_server.client.keys() == ["someone else's"]


async def test_while_redis_is_down_pulls_are_served_and_the_operator_is_told(limited, redis_server, clock):
    async with WebhookReceiver() as hooks:
        hold = await limited(anonymous=1, settings={"alerts": hooks.settings})
        assert await served(hold.anonymous, 2) == 1
        redis_server.stop()

        assert await served(hold.anonymous, 5) == 5
        assert "ratelimit-limit" not in (await pull(hold.anonymous)).headers
        assert "Redis cannot be used" in (await hooks.nth(1)).body.decode()
        assert (await hold.anonymous.refused("getPullStatus")).kind == (503, "PullCountersUnavailable")
        assert (await hold.operator.call("exportUserData"))["privateData"]["pulls"] == {"extra": 0}
        await hold.restart()
        assert await served(hold.anonymous, 2) == 2
        assert [each["kind"] for each in (await hold.operator.call("listAlerts"))["deliveries"]] == [
            "pulls.uncounted"
        ]

    redis_server.start()
    clock.advance(5 * SECOND)
    assert await served(hold.anonymous, 3) == 1


async def test_a_restart_of_redis_between_pulls_is_no_outage(limited, redis_server):
    hold = await limited(anonymous=1)
    await pull(hold.anonymous)
    redis_server.stop()
    redis_server.start()
    assert await served(hold.anonymous, 3) == 1


async def test_a_redis_that_hangs_is_left_alone_for_a_while(limited, redis_server, clock):
    hold = await limited(anonymous=1)
    await pull(hold.anonymous)
    redis_server.process.send_signal(signal.SIGSTOP)
    assert await served(hold.anonymous, 1) == 1

    redis_server.process.send_signal(signal.SIGCONT)
    assert await served(hold.anonymous, 1) == 1
    clock.advance(5 * SECOND)
    assert await served(hold.anonymous, 1) == 0
