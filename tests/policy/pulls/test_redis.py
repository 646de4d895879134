"""Counters in Redis, and what happens when it fails."""

import signal

import pytest

from hold.base.clock import HOUR, SECOND
from hold.ops.doctor import diagnose
from tests.policy.pulls.helpers import PROXIED, pull, served
from tests.support.forwarder import Forwarder
from tests.support.receivers import WebhookReceiver
from tests.support.redis_server import RedisServer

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


@pytest.mark.parametrize("serves_stale_data", ["yes", "no"], ids=["READONLY", "MASTERDOWN"])
async def test_counting_follows_the_address_from_a_redis_that_has_become_a_replica(
    limited, redis_server, clock, tmp_path, serves_stale_data
):
    async def doctors_line():
        [line] = [each for each in await diagnose(hold.settings, clock) if each.name == "redis"]
        return line

    async with Forwarder(redis_server.port) as address:
        url = f"redis://127.0.0.1:{address.port}/0"
        hold = await limited(anonymous=8, settings={"pulls": {"redis_url": url}})
        assert await served(hold.anonymous, 4) == 4
        with RedisServer(tmp_path) as successor:
            successor.client.config_set("repl-diskless-sync", "yes")
            successor.client.config_set("repl-diskless-sync-delay", 600)  # The replica stays behind.
            redis_server.client.config_set("replica-serve-stale-data", serves_stale_data)
            redis_server.client.replicaof("127.0.0.1", successor.port)
            line = await doctors_line()
            assert line.status == "failed" and "at a primary" in line.fix

            address.target = successor.port
            if serves_stale_data == "no":
                assert "ratelimit-limit" not in (await pull(hold.anonymous)).headers
                clock.advance(5 * SECOND)
            assert await served(hold.anonymous, 10) == 8
            assert (await doctors_line()).status == "ok"
            await hold.stop()
