import asyncio
from os import urandom

import pytest

from hold.base.digest import digest_of
from tests.support.callers import Image, Refused, descriptor
from tests.support.quota import over_quota, override, push_bytes


async def test_a_push_fits_up_to_the_last_byte(limited):
    hold = await limited()
    user = await hold.member()
    await push_bytes(user, 600)
    head = await hold.head()

    refused = await over_quota(push_bytes(user, 401))

    assert [refused[name] for name in ("resource", "used", "impact", "limit")] == ["storage", 600, 401, 1000]
    assert all(figure in refused["message"] for figure in ("storage", "600", "401", "1000"))
    assert await hold.head() == head
    await push_bytes(user, 400)
    quota = await user.quota()
    assert [quota[name] for name in ("used", "totalSize", "uniqueBlobs", "limit", "available", "tier")] == [
        1000,
        1000,
        2,
        1000,
        0,
        "small",
    ]


async def test_everyone_pays_once_for_each_layer_that_they_reference(limited):
    hold = await limited()
    first, second, layer = await hold.member(), await hold.member(), urandom(700)
    await first.push(layer, layer)
    await first.push(layer, repository="other")
    await push_bytes(second, 301)

    assert (await over_quota(second.push(layer)))["impact"] == 700
    assert [await first.used(), await second.used()] == [700, 301]


async def test_the_captain_has_no_limit_and_a_tier_beats_the_default(limited):
    hold = await limited()
    await push_bytes(hold.operator, 9000)
    user = await hold.member(tier="large")
    await push_bytes(user, 5000)

    assert not {"limit", "available"} & (await hold.operator.quota()).keys()
    assert (await hold.anonymous.call("getQuota", did=user.did))["limit"] == 5000


@pytest.mark.parametrize("fields", [{}, {"userDid": "someone"}, {"did": "did:plc:"}])
async def test_get_quota_needs_a_did(hold, fields):
    assert (await hold.anonymous.refused("getQuota", **fields)).kind == (400, "InvalidUserDid")


async def race(pushes):
    """Notifies at once, and returns how many were admitted."""
    for user, image in pushes:
        await user.upload_missing(image)
    outcomes = await asyncio.gather(*(user.notify(image) for user, image in pushes), return_exceptions=True)
    refusals = [outcome for outcome in outcomes if not isinstance(outcome, dict)]
    assert all(isinstance(each, Refused) and each.error == "QuotaExceeded" for each in refusals), refusals
    return len(outcomes) - len(refusals)


async def test_fifty_concurrent_pushes_never_pass_the_limit(limited):
    hold = await limited()
    user = await hold.member()

    assert await race([(user, Image.of(urandom(300))) for _ in range(50)]) == 3
    assert await user.used() == 900
    assert len(await hold.records("layer")) == 3


async def test_concurrent_pushes_by_several_members_never_pass_their_pool(limited):
    hold = await limited()
    users = [await hold.member() for _ in range(5)]
    await hold.operator.call("putPool", name="team", limit=1300, members=[user.did for user in users])

    assert await race([(user, Image.of(urandom(300))) for user in users * 6]) == 4
    assert (await hold.operator.call("getPool", name="team"))["used"] == 1200


async def test_a_lowered_limit_takes_nothing_away(limited):
    hold = await limited()
    user = await hold.member(tier="large")
    layer = urandom(3000)
    image, other = await user.push(layer), await push_bytes(user, 10)
    await hold.member(user, tier="small")

    assert [(await user.quota())[name] for name in ("available", "state")] == [0, "exceeded"]
    await over_quota(push_bytes(user, 1))
    assert await user.download(digest_of(layer)) == layer
    assert (await user.notify(image, tag="again"))["layersCreated"] == 0
    await user.notify(image, "another-repository")
    await user.push(layer)  # with a new config
    assert (await user.delete(other))["deleted"] == 1
    assert await user.used() == 3000


async def test_a_single_layer_record_is_admitted_like_a_push(limited):
    hold = await limited()
    user = await hold.member()

    async def record(size):
        data = urandom(size)
        await user.upload(data)
        return await user.call(
            "createLayerRecord", **descriptor(data), manifest=user.uri(digest_of(b"m")), userDid=user.did
        )

    await record(1000)
    assert (await over_quota(record(1)))["used"] == 1000


async def test_check_quota_uses_stored_sizes_and_changes_nothing(limited):
    hold = await limited()
    user, held, stored = await hold.member(), urandom(600), urandom(400)
    await user.push(held)
    await user.upload(stored)
    head = await hold.head()
    layers = [descriptor(held), descriptor(stored) | {"size": 1}]

    fitting = await user.call("checkQuota", userDid=user.did, layers=layers)
    too_much = await user.call("checkQuota", userDid=user.did, layers=layers, additional=1)

    assert fitting == {"allowed": True, "used": 600, "impact": 400, "limit": 1000}
    assert (too_much["allowed"], too_much["impact"], too_much["reason"]) == (False, 401, "storage")
    assert await hold.head() == head


async def test_layers_and_repositories_are_paged(hold):
    user = await hold.member()
    shared, only_a, only_b = urandom(100), urandom(20), urandom(3)
    await user.push(shared, only_a, repository="a")
    await user.push(only_a, repository="a")
    await user.push(shared, only_b, repository="b")

    first = await user.call("getQuotaBreakdown", limit=1)
    second = await user.call("getQuotaBreakdown", limit=1, cursor=first["cursor"])
    page = await user.call("getUserLayers", userDid=user.did, limit=2)
    rest = await user.call("getUserLayers", userDid=user.did, limit=2, cursor=page["cursor"])

    assert first["repositories"] == [{"repository": "a", "size": 120, "exclusiveSize": 20, "manifests": 2}]
    assert second == {
        "used": 123,
        "repositories": [{"repository": "b", "size": 103, "exclusiveSize": 3, "manifests": 1}],
    }
    listed = [(layer["digest"], layer["size"]) for layer in page["layers"] + rest["layers"]]
    assert listed == [(digest_of(data), len(data)) for data in (shared, only_a, only_b)]


async def test_soft_mode_admits_and_warns_and_a_tier_can_be_hard(limited):
    hold = await limited(mode="soft", tiers={"strict": {"quota": 1000, "mode": "hard"}})
    user, image = await hold.member(), Image.of(urandom(1001))
    await user.upload_missing(image)

    [warning] = (await user.notify(image))["warnings"]

    assert "soft limit" in warning
    assert [(await user.quota())[name] for name in ("used", "limit", "state")] == [1001, 1000, "exceeded"]
    assert (await user.call("checkQuota", userDid=user.did, additional=1))["allowed"]
    await over_quota(push_bytes(await hold.member(tier="strict"), 1001))


@pytest.mark.parametrize("setting", [{"mode": "disabled"}, {"enabled": False}])
async def test_disabled_quota_only_counts(limited, setting):
    hold = await limited(**setting, limits={"manifests": 0, "crew": 0, "physical_storage": 0})
    user = await hold.member()
    await hold.operator.call("putPool", name="team", limit=1, members=[user.did])
    await push_bytes(user, 2000)

    quota = await user.quota()
    assert (quota["used"], quota["mode"], "limit" in quota) == (2000, "disabled", False)


@pytest.mark.parametrize(
    ("resource", "limit", "last_that_fits", "used"),
    [
        ("repository_storage", 30, {"size": 20, "repository": "app"}, 30),
        ("repositories", 2, {"size": 9, "repository": "second"}, 2),
        ("manifests", 2, {"size": 9, "repository": "app"}, 2),
    ],
)
async def test_each_resource_at_its_boundary(limited, resource, limit, last_that_fits, used):
    hold = await limited(
        limits={resource: limit}, tiers={"free": {"quota": 1000, "limits": {resource: "unlimited"}}}
    )
    user = await hold.member()
    first = await push_bytes(user, 10)
    await push_bytes(user, **last_that_fits)
    repository = "third" if resource == "repositories" else "app"

    refused = await over_quota(user.push(b"x", repository=repository))

    assert (refused["resource"], refused["limit"], refused["used"]) == (resource, limit, used)
    await user.notify(first)
    await hold.member(user, tier="free")
    await push_bytes(user, 5, repository=repository)


async def test_blob_size_bounds_uploads_and_layers_that_others_uploaded(limited):
    hold = await limited(limits={"blob_size": 100})
    user, large = await hold.member(), urandom(101)
    await push_bytes(user, 100)

    assert (await over_quota(user.upload(large)))["resource"] == "blob_size"
    await override(hold, user, 101, resource="blob_size", repository="models")
    await user.upload(large)
    assert (await over_quota(user.push(large)))["resource"] == "blob_size"
    await user.push(large, repository="models")


async def test_the_crew_limit_leaves_out_the_captain(limited):
    hold = await limited({"registration": {"allow_all_crew": True}}, limits={"crew": 2})
    first = await hold.member()
    await hold.stranger().call("requestCrew")

    refused = await over_quota(hold.stranger().call("requestCrew"))

    assert (refused["resource"], refused["used"], refused["limit"]) == ("crew", 2, 2)
    await over_quota(hold.member())
    await hold.member(first, tier="large")
    assert len(await hold.records("crew")) == 3


async def test_physical_bytes_bound_everyone_until_gc_frees_some(limited, storage):
    hold = await limited(limits={"physical_storage": 500})
    user, data = await hold.member(), urandom(300)
    await user.upload(data)
    await hold.operator.upload(urandom(200))

    refused = await over_quota(hold.operator.upload(b"x"))

    assert (refused["resource"], refused["used"], refused["limit"]) == ("physical_storage", 500, 500)
    await hold.operator.upload(data)  # stored already
    await hold.gc()
    await user.upload(urandom(499))


async def test_usage_is_exact_whichever_end_of_the_index_changes(hold):
    user, other = await hold.member(), await hold.member()
    await other.push(old := bytes(1))
    first = await user.push(bytes(10))
    figures = [await user.used()]
    for step in (user.push(bytes(100)), user.push(old), user.delete(first), user.push(bytes(1000))):
        await step
        figures.append(await user.used())
    assert (figures, (await user.quota())["uniqueBlobs"]) == ([10, 110, 111, 101, 1101], 3)
