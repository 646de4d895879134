from os import urandom

import pytest

from hold.base.clock import DAY, HOUR, format_instant
from tests.support.quota import MIB, over_quota, override, push_bytes


@pytest.fixture
async def hold(limited):
    return await limited(grace_percent=20, grace_period="7d")


async def standing(user):
    quota = await user.quota()
    return quota["state"], quota.get("graceEndsAt")


async def test_with_no_period_grace_admits_up_to_the_ceiling_for_ever(limited, clock):
    user = await (await limited(grace_percent=20)).member()
    for size, state in ((799, "ok"), (1, "warning"), (200, "warning"), (1, "grace")):
        await push_bytes(user, size)
        assert await standing(user) == (state, None)
    clock.advance(400 * DAY)
    await over_quota(push_bytes(user, 200))
    image = await push_bytes(user, 199)
    assert (await user.quota())["available"] == 0
    refusal = await over_quota(push_bytes(user, 1))
    assert (refusal["used"], refusal["limit"]) == (1200, 1000)
    await user.notify(image, "another")


async def test_the_period_runs_from_the_first_byte_over(hold, clock):
    user = await hold.member()
    await push_bytes(user, 1000)
    clock.advance(30 * DAY)
    await push_bytes(user, 1)
    ends_at = format_instant(clock.now() + 7 * DAY)

    clock.advance(7 * DAY - 1)
    await hold.restart()
    await push_bytes(user, 1)
    assert await standing(user) == ("grace", ends_at)
    clock.advance(1)
    assert (await user.quota())["state"] == "exceeded"
    await over_quota(push_bytes(user, 1))


async def test_the_clock_resets_only_when_usage_is_back_at_the_limit(hold, clock):
    user = await hold.member()
    await push_bytes(user, 1000)
    first, second = await push_bytes(user, 1), await push_bytes(user, 1)
    clock.advance(7 * DAY)

    await user.delete(first)
    await over_quota(push_bytes(user, 1))
    await user.delete(second)
    assert await standing(user) == ("warning", None)
    await push_bytes(user, 200)
    assert await standing(user) == ("grace", format_instant(clock.now() + 7 * DAY))


async def test_a_lowered_limit_starts_the_clock_and_a_raised_one_resets_it(hold, clock):
    user = await hold.member()
    await push_bytes(user, 600)
    for _ in range(2):
        await override(hold, user, 500)
        ends_at = format_instant(clock.now() + 7 * DAY)
        clock.advance(HOUR)
        assert await standing(user) == ("grace", ends_at)
        await override(hold, user, 600)
    await override(hold, user, 499)
    assert (await user.quota())["state"] == "exceeded"


async def test_a_pool_has_a_clock_of_its_own(hold, clock):
    one, two = await hold.member(), await hold.member()
    await hold.operator.call("putPool", name="team", limit=500, members=[one.did, two.did])
    await push_bytes(one, 501)
    clock.advance(7 * DAY - 1)
    await over_quota(push_bytes(two, 100))
    await push_bytes(two, 98)
    assert (await two.call("getPool", name="team"))["state"] == "grace"
    clock.advance(1)
    assert (await over_quota(push_bytes(two, 1)))["pool"] == "team"
    assert await standing(two) == ("ok", None)


async def test_uploads_have_room_up_to_the_ceiling_while_grace_lasts(hold, clock):
    user = await hold.member()
    await push_bytes(user, 1001)
    await user.upload(urandom(MIB + 199))
    await over_quota(user.upload(b"x"))
    await user.call("releasePending")
    clock.advance(7 * DAY)
    await user.upload(urandom(MIB))
    await over_quota(user.upload(b"x"))
