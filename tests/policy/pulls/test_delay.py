"""The delay policy: a ceiling for each UTC day, and waits in place of refusals."""

import asyncio

import aiohttp
import pytest

from hold.base.clock import HOUR, SECOND
from tests.policy.pulls.helpers import PROXIED, every_counter, pull, served
from tests.support.clock import ManualClock
from tests.support.engines import on_sqlite
from tests.support.harness import eventually


@pytest.fixture
def waits():
    """The clock of the waiting pulls alone, so that they can be told from the hold's other sleepers."""
    return ManualClock(0)


@pytest.fixture
def delaying(limited, waits):
    async def start(**settings):
        hold = await limited("delay", **settings)
        hold.waits = hold.app.pulls.waiting._clock = waits
        return hold

    return start


async def start_waiting(hold, seconds, **options):
    """Starts a pull, and returns its task once it is asleep for that long."""
    before = hold.waits.wake_times
    task = asyncio.create_task(pull(hold.anonymous, **options))
    await eventually(lambda: task.done() or hold.waits.wake_times != before)
    assert hold.waits.wake_times == [*before, hold.waits.now() + seconds * SECOND]
    return task


@every_counter
async def test_30_pulls_past_the_ceiling_wait_5_seconds_and_later_ones_60(delaying, waits):
    hold = await delaying(anonymous=2)
    assert (await pull(hold.anonymous)).headers["ratelimit-limit"] == "2;w=86400"
    assert "delayedMs" not in (await pull(hold.anonymous)).body

    for seconds in [5] * 30 + [60] * 2:
        waiting = await start_waiting(hold, seconds)
        waits.advance(seconds * SECOND)
        status, headers, body = await waiting
        assert (status, body["delayedMs"], headers["ratelimit-remaining"]) == (
            200,
            seconds * 1000,
            "0;w=86400",
        )
    async with hold.http.get(body["url"]) as response:
        assert await response.read() == hold.image.config


@every_counter
async def test_the_count_resets_at_midnight_utc(delaying, clock, waits):
    hold = await delaying(anonymous=1)
    clock.advance(12 * HOUR - 1)
    await pull(hold.anonymous)
    assert (await hold.anonymous.call("getPullStatus"))["resetsAt"] == "2030-01-16T00:00:00.000Z"
    last_of_the_day = await start_waiting(hold, 5)

    clock.advance(1)
    assert "delayedMs" not in (await pull(hold.anonymous)).body
    assert (await hold.anonymous.call("getPullStatus"))["resetsAt"] == "2030-01-17T00:00:00.000Z"
    waits.advance(5 * SECOND)
    assert (await last_of_the_day).status == 200


@on_sqlite
@pytest.mark.parametrize(("settings", "first"), [({}, 200), ({"reminder_from": 3}, 3)])
async def test_the_reminder_starts_at_its_count(delaying, settings, first):
    hold = await delaying(anonymous=333, **settings)
    await served(hold.anonymous, first - 2)

    _, headers, body = await pull(hold.anonymous)
    assert "X-Pull-Reminder" not in headers
    assert "reminder" not in body
    _, headers, body = await pull(hold.anonymous)
    assert headers["X-Pull-Reminder"] == body["reminder"]
    assert body["reminder"].startswith(f"{first} pulls today; past 333")


async def test_only_past_the_waiting_caps_is_a_pull_refused(delaying, waits):
    hold = await delaying(anonymous=0, max_waiting=3, max_waiting_per_client=2, settings=PROXIED)
    waiting = [await start_waiting(hold, 5, via="192.0.2.1") for _ in range(2)]

    status, headers, _ = await pull(hold.anonymous, via="192.0.2.1")
    assert (status, headers["Retry-After"]) == (429, "5")
    waiting.append(await start_waiting(hold, 5, via="192.0.2.2"))
    assert await served(hold.anonymous, 1, via="192.0.2.3") == 0

    await hold.operator.push(b"waiting holds no transaction")
    assert await served(await hold.member(), 1) == 1

    waits.advance(5 * SECOND)
    assert [reply.status for reply in await asyncio.gather(*waiting)] == [200] * 3
    counted = await hold.anonymous.send("getPullStatus", headers={"X-Forwarded-For": "192.0.2.1"})
    assert counted["used"] == 2, "a refused pull is not counted"
    again = await start_waiting(hold, 5, via="192.0.2.1")
    waits.advance(5 * SECOND)
    assert (await again).status == 200


@on_sqlite
async def test_a_burst_cannot_pass_the_waiting_cap(delaying, waits):
    hold = await delaying(anonymous=3, max_waiting_per_client=4)
    pulls = [asyncio.create_task(pull(hold.anonymous)) for _ in range(20)]
    await eventually(lambda: sum(task.done() for task in pulls) == 16)

    await eventually(lambda: len(waits.wake_times) == 4)
    waits.advance(5 * SECOND)
    assert sorted(reply.status for reply in await asyncio.gather(*pulls)) == [200] * 7 + [429] * 13


@on_sqlite
async def test_a_server_that_stops_serves_its_waiting_pulls(delaying):
    hold = await delaying(anonymous=0)
    async with aiohttp.ClientSession() as hold.http:
        waiting = await start_waiting(hold, 5)
        await hold.stop()
        assert (await waiting).status == 200
