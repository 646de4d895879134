from os import urandom

import pytest

from hold.base.clock import HOUR, format_instant
from tests.support.quota import over_quota, override, push_bytes


async def test_an_override_ends_at_its_expiry(limited):
    hold = await limited()
    user = await hold.member()
    await override(hold, user, 2000, "max", reason="trial", expiresAt=format_instant(hold.clock.now() + HOUR))

    hold.clock.advance(HOUR - 1)
    await push_bytes(user, 1500)
    storage = (await user.call("explainQuota"))["limits"][0]
    hold.clock.advance(1)

    assert storage["steps"] == [
        {"why": "the default tier, small", "limit": 1000},
        {"why": "override, rule max (trial)", "limit": 2000},
    ]
    assert (await over_quota(push_bytes(user, 1)))["limit"] == 1000
    assert (await hold.operator.call("listOverrides"))["overrides"] == []


async def test_putting_an_override_again_replaces_it_and_applies_it_last(limited):
    hold = await limited()
    user = await hold.member()
    for value, rule in ((3000, "max"), (500, "min"), (2000, "max")):
        await override(hold, user, value, rule)

    first = await hold.operator.call("listOverrides", limit=1)
    rest = await hold.operator.call("listOverrides", userDid=user.did, cursor=first["cursor"])
    assert [each["value"] for each in first["overrides"] + rest["overrides"]] == [500, 2000]
    assert (await user.quota())["limit"] == 2000
    target = {"userDid": user.did, "resource": "storage"}
    assert await hold.operator.call("deleteOverride", **target, rule="max") == {"deleted": 1}
    assert (await user.quota())["limit"] == 500
    await hold.operator.call("putOverride", **target, rule="set", unlimited=True)
    assert "limit" not in await user.quota()


async def test_a_repository_can_have_its_own_limit(limited):
    hold = await limited()
    user = await hold.member()
    await override(hold, user, 50, repository="scratch")
    await push_bytes(user, 50, repository="scratch")
    await push_bytes(user, 500)

    refused = await over_quota(push_bytes(user, 1, repository="scratch"))
    assert (refused["resource"], refused["repository"]) == ("repository_storage", "scratch")


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"resource": "crew"}, "UnknownResource"),
        ({"resource": "manifests", "repository": "app"}, "UnknownResource"),
        ({"expiresAt": "2001-01-01T00:00:00Z"}, "InvalidExpiry"),
        ({"expiresAt": "0000-01-01T00:00:00Z"}, "InvalidExpiry"),
        ({"pool": "team"}, "InvalidRequest"),
        ({"pool": "team", "userDid": None}, "PoolNotFound"),
        ({"value": None}, "InvalidRequest"),
        ({"unlimited": True}, "InvalidRequest"),
        ({"value": -1}, "InvalidRequest"),
        ({"rule": "add"}, "InvalidRequest"),
    ],
)
@pytest.mark.parametrize("engine", ["sqlite"], indirect=True)
async def test_a_bad_override_is_named_and_not_stored(hold, change, error):
    fields = {"userDid": hold.stranger().did, "resource": "storage", "rule": "set", "value": 1}
    assert (await hold.operator.refused("putOverride", **fields | change)).kind == (400, error)
    assert (await hold.operator.call("listOverrides"))["overrides"] == []


async def test_only_the_captain_changes_an_admins_limits(limited):
    hold = await limited()
    admin, user = await hold.member(permissions=["crew:admin", "blob:write"]), await hold.member()
    raise_it = {"resource": "storage", "rule": "set", "value": 9999}
    await hold.operator.call("putPool", name="admins", limit=10, members=[admin.did])

    for method, fields in (
        ("putOverride", {"userDid": admin.did, **raise_it}),
        ("putOverride", {"pool": "admins", **raise_it}),
        ("deleteOverride", {"userDid": admin.did, "resource": "storage"}),
        ("putPool", {"name": "admins", "limit": 9999}),
        ("putPool", {"name": "admins", "mode": "disabled"}),
        ("putPool", {"name": "admins", "members": []}),
    ):
        assert (await admin.refused(method, **fields)).status == 403, fields
    assert (await user.refused("putOverride", userDid=user.did, **raise_it)).status == 403
    await admin.call("putOverride", userDid=user.did, **raise_it)
    assert (await user.quota())["limit"] == 9999


async def test_a_member_must_fit_their_own_limit_and_the_pools(limited):
    hold = await limited()
    first, second, shared = await hold.member(), await hold.member(), urandom(600)
    image = await first.push(shared)
    assert (await hold.operator.call("putPool", name="team", limit=1200, members=[first.did, second.did]))[
        "used"
    ] == 600
    await second.push(shared, urandom(400))

    assert "pool" not in await over_quota(push_bytes(second, 1))
    assert not (await first.call("checkQuota", userDid=first.did, additional=201))["allowed"]
    refused = await over_quota(push_bytes(first, 201))
    assert (refused["pool"], refused["used"], refused["limit"]) == ("team", 1000, 1200)
    await push_bytes(first, 200)
    await first.delete(image)
    assert (await second.call("getPool", name="team"))["used"] == 1200


async def test_lowering_a_pool_or_leaving_it_frees_and_deletes_nothing(limited):
    hold = await limited()
    first, second, layer = await hold.member(), await hold.member(), urandom(500)
    await hold.operator.call(
        "putPool", name="team", limit=500, description="ours", members=[first.did, second.did]
    )
    await first.push(layer)

    pool = await hold.operator.call("putPool", name="team", limit=100)
    assert (pool["state"], pool["description"], len(pool["members"])) == ("exceeded", "ours", 2)
    await second.push(layer)  # adds nothing to the pool
    assert (await hold.operator.call("putPool", name="team", removeMembers=[first.did]))["used"] == 500
    assert (await hold.gc())["deletedBlobs"] == 0
    await push_bytes(first, 500)
    assert (await first.refused("getPool", name="team")).status == 403


async def test_a_pool_has_its_own_mode_counts_and_overrides(limited):
    hold = await limited()
    first, second = await hold.member(), await hold.member()
    await hold.operator.call(
        "putPool", name="team", repositories=1, manifests=2, members=[first.did, second.did]
    )
    await push_bytes(first, 10)

    assert (await over_quota(push_bytes(second, 10)))["resource"] == "repositories"
    await hold.operator.call("putOverride", pool="team", resource="repositories", rule="max", value=2)
    await push_bytes(second, 10)
    assert (await over_quota(push_bytes(second, 10)))["resource"] == "manifests"
    await hold.operator.call("putPool", name="team", mode="soft")
    await push_bytes(second, 10)
    assert "mode" not in await hold.operator.call(
        "putPool", name="team", mode="inherit", unlimited=["manifests"]
    )
    await push_bytes(second, 10)


async def test_clone_list_and_delete(hold):
    user, operator, name = await hold.member(), hold.operator, "100% <b>'team'"
    await push_bytes(user, 10)
    await operator.call("putPool", name=name, description="first", limit=50, mode="soft", members=[user.did])
    await operator.call("putOverride", pool=name, resource="storage", rule="max", value=70)

    clone = await operator.call("clonePool", source=name, name="copy")

    assert [clone[field] for field in ("description", "limit", "mode", "members", "used")] == [
        "",
        50,
        "soft",
        [user.did],
        10,
    ]
    assert clone["limits"][0]["limit"] == 70
    assert (await operator.refused("clonePool", source=name, name="copy")).error == "PoolExists"
    assert (await operator.refused("putPool", name="copy", create=True)).error == "PoolExists"
    assert (await operator.refused("putPool", name="other", create=False)).error == "PoolNotFound"
    assert [pool["name"] for pool in (await operator.call("listPools", search="%"))["pools"]] == [name]
    assert (await operator.refused("deletePool", name="copy")).error == "PoolNotEmpty"
    await operator.call("putPool", name="copy", members=[])
    await operator.call("deletePool", name="copy")
    assert [each["pool"] for each in (await operator.call("listOverrides"))["overrides"]] == [name]


async def test_a_wrong_pool_total_is_recounted(hold):
    user = await hold.member()
    await push_bytes(user, 10)
    await hold.operator.call("putPool", name="team", members=[user.did])
    async with hold.app.db.write() as tx:
        await tx.run("UPDATE pools SET used = 999")

    await hold.app.usage_tracker.review_everyone()

    assert (await user.call("getPool", name="team"))["used"] == 10


async def test_deleting_ones_data_lifts_no_limit(limited):
    hold = await limited()
    user = await hold.member()
    await push_bytes(user, 10)
    await override(hold, user, 9, "max", resource="manifests")
    await override(hold, user, 100, "min")
    await hold.operator.call("putPool", name="team", members=[user.did])

    exported = (await user.call("exportUserData"))["privateData"]["quota"]
    kept = " ".join((await user.call("deleteUserData"))["kept"])
    left = (await user.call("exportUserData"))["privateData"]["quota"]

    assert (len(exported["overrides"]), exported["pools"], exported["history"][0]["used"]) == (
        2,
        ["team"],
        10,
    )
    assert ([each["rule"] for each in left["overrides"]], left["history"]) == (["min"], [])
    assert "overrides" in kept
    assert "pools" in kept
    assert (await user.quota())["limit"] == 100
