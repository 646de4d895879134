from os import urandom

from hold.base.clock import DAY, format_instant
from tests.support.quota import override, push_bytes


async def test_each_day_shows_its_last_usage(limited):
    hold = await limited()
    user = await hold.member()
    await hold.operator.call("putPool", name="team", members=[user.did])
    hold.clock.advance(DAY - hold.clock.now() % DAY - 1)
    first = await push_bytes(user, 100, config=b"12")
    await push_bytes(user, 20, config=b"12")
    await hold.app.usage_tracker.tick()
    hold.clock.advance(1 + DAY)
    await user.delete(first)
    await hold.app.usage_tracker.tick()

    own = (await user.call("getUsageHistory", days=4))["days"]
    pool = (await user.call("getUsageHistory", pool="team", days=2))["days"]
    whole = (await hold.operator.call("getUsageHistory", hold=True, days=2))["days"]

    assert [day["used"] for day in own] == [0, 120, 120, 20]
    assert own[-1]["date"] == format_instant(hold.clock.now())[:10]
    assert [day["used"] for day in pool] == [120, 20]
    assert [(day["used"], day["physical"]) for day in whole] == [(120, 122), (20, 122)]
    assert (await user.refused("getUsageHistory", hold=True)).status == 403


async def test_overview(limited):
    hold = await limited(tiers={"boundless": {"quota": "unlimited"}}, limits={"physical_storage": 9000})
    first, second = await hold.member(), await hold.member(tier="large")
    await hold.member(tier="boundless")
    await override(hold, await hold.member(), 7)
    shared = urandom(300)
    await first.push(shared, config=b"a")
    await first.push(shared, urandom(20), config=b"b")
    await second.push(shared, config=b"a")

    overview = await hold.operator.call("getOverview", top=1)
    assert overview.pop("disk")["freeBytes"] > 0
    assert overview == {
        "crew": 4,
        "unlimitedCrew": 1,
        "promisedBytes": 6007,
        "usedBytes": 620,
        "referencedBytes": 920,
        "uniqueBytes": 320,
        "savedBytes": 600,
        "physicalBytes": 322,
        "physicalLimit": 9000,
        "metadataBytes": 2,
        **dict.fromkeys(("trashBytes", "takenDownBytes", "pendingBytes", "waitingBytes", "missingBytes"), 0),
        "topUsers": [{"userDid": first.did, "used": 320, "limit": 1000}],
    }
    assert (await first.refused("getOverview")).status == 403
