"""Every limit has threshold alerts, as storage has."""

import pytest

from hold.base.clock import DAY
from hold.base.digest import digest_of
from tests.images.gc.helpers import pass_time
from tests.policy.alerts.helpers import settled
from tests.support.alerts import alerts, listening
from tests.support.harness import eventually
from tests.support.quota import override, push_bytes

THRESHOLDS = {"thresholds": [50, 100], "operator_thresholds": [100]}


@pytest.fixture
async def user(hold, hooks):
    user = await hold.member()
    await listening(hold, hooks, user, alerts=THRESHOLDS, gc={"enabled": False})
    return user


async def crossings(hold):
    found = await alerts(hold, "quota.threshold")
    return [(recipient == "operator", data["resource"], data["threshold"]) for recipient, data in found]


def half_and_all(resource):
    return [(False, resource, 50), (False, resource, 100), (True, resource, 100)]


@pytest.mark.parametrize(
    ("resource", "limit"), [("manifests", 4), ("repositories", 4), ("repository_storage", 40)]
)
async def test_each_crossing_alerts_once_and_again_after_a_fall(hold, user, resource, limit):
    await override(hold, user, limit, resource=resource)
    names = [f"app{number}" if resource == "repositories" else "app" for number in range(4)]
    images = [await push_bytes(user, 10, repository=name) for name in names]
    assert await crossings(hold) == half_and_all(resource)
    await user.delete(images[-1])
    await user.notify(images[-1], names[-1])
    assert (await crossings(hold))[3:] == half_and_all(resource)[1:]


async def test_a_lowered_limit_alerts(hold, user):
    await push_bytes(user, 10)
    await override(hold, user, 2, resource="manifests")
    assert await crossings(hold) == [(False, "manifests", 50)]


async def test_a_pools_count_of_manifests_alerts_its_members(hold, user):
    colleague = await hold.member()
    await hold.operator.call("putPool", name="team", manifests=2, members=[user.did, colleague.did])
    for _ in range(2):
        await push_bytes(colleague, 10)
    assert await crossings(hold) == half_and_all("manifests")


async def test_downloads_alert_in_each_month(hold, user):
    await override(hold, user, 20, resource="downloads")
    digest = digest_of((await push_bytes(user, 10)).layers[0])

    async def all_are_written():
        return len(await crossings(hold)) >= 3

    for _ in range(2):
        for _ in range(2):
            await user.download(digest)
        await eventually(all_are_written)
        assert await crossings(hold) == half_and_all("downloads")
        await settled(hold)
        await pass_time(hold, 32 * DAY)  # which also prunes the alerts


async def test_a_full_crew_alerts_the_operator(hold, user):
    await hold.restart(quota={"limits": {"crew": 2}})
    for count in (1, 2):
        last = await hold.member()
        assert await crossings(hold) == [(True, "crew", 100)] * count
        await hold.operator.call("removeCrew", member=last.did)
