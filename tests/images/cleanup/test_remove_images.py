"""removeImages, and the advice in a refusal."""

import os

import pytest

from hold.base.clock import DAY
from hold.base.digest import digest_of
from tests.images.cleanup.helpers import checked, digests, keep, listed
from tests.support.alerts import alerts, audited, listening
from tests.support.callers import Image, refusal
from tests.support.engines import on_sqlite
from tests.support.quota import MIB, override
from tests.support.registry import Registry


def named(*manifests, repository="app"):
    return [{"repository": repository, "digest": manifest.digest} for manifest in manifests]


async def test_untagged_and_older_than_narrow_each_other_and_ignore_saved_policies(ci, app, clock):
    old_untagged, old_tagged = await app.image("latest"), await app.image("v1")
    elsewhere = await app.at("ci/other").image()
    clock.advance(10 * DAY)
    new_untagged, _ = await app.image("latest"), await app.image("latest")
    await keep(ci, keepWithinSeconds=999 * 86400)

    async def chosen(**rule):
        return listed(await ci.call("removeImages", dryRun=True, **rule))

    assert await chosen(untagged=True) == digests(old_untagged, new_untagged, elsewhere)
    assert await chosen(olderThanSeconds=86400) == digests(old_untagged, old_tagged, elsewhere)
    done = await checked(ci, "removeImages", untagged=True, olderThanSeconds=86400, repositories=["app"])
    assert listed(done) == digests(old_untagged)
    assert await ci.trash() == {old_untagged.digest: "retention"}


async def test_a_repository_is_named_literally(ci):
    for repository in ("a*", "ab"):
        await ci.push(os.urandom(10), repository=repository, direct=True, tag="v1")
    done = await checked(ci, "removeImages", olderThanSeconds=0, repositories=["a*"])
    assert [each["repository"] for each in done["manifests"]] == ["a*"]


async def test_images_deleted_together_free_what_only_they_share(hold, ci, app):
    shared = os.urandom(1000)
    first, second = [await app.push(shared, os.urandom(10), tag=tag) for tag in "ab"]
    assert (await ci.call("removeImages", manifests=named(first), dryRun=True))["freed"] == 10
    assert (await checked(ci, "removeImages", manifests=named(first, second)))["freed"] == 1020
    assert await ci.trash() == {} and set((await ci.trash(includeDeleted=True)).values()) == {"deleted"}


async def test_a_child_is_deleted_only_with_its_index_and_a_signature_by_itself(ci, app):
    child = await app.image("amd")
    index, signature = await app.index("v1", child), await app.refer(child)
    done = await checked(ci, "removeImages", manifests=named(child, signature))
    assert (listed(done), done["keptBy"]) == (digests(signature), [named(child)[0] | {"index": index.digest}])
    assert listed(await checked(ci, "removeImages", manifests=named(child, index))) == digests(child, index)


async def test_a_child_that_an_index_in_another_repository_needs_stays(ci, app, clock):
    child = await app.at("ci/parts").image()
    entries = {"manifests": [{"digest": child.digest, "mediaType": child.manifest["mediaType"]}]}
    index = {"userDid": ci.did, "manifestDigest": digest_of(b"index"), "manifest": entries, "direct": True}
    await ci.call("notifyManifest", **index, repository="app", tag="v1")
    clock.advance(2 * DAY)
    assert listed(await checked(ci, "removeImages", untagged=True)) == set()
    assert (await checked(ci, "removeImages", olderThanSeconds=60))["freed"] == 100


@on_sqlite
async def test_an_unclear_request_removes_nothing(ci, app):
    image = await app.image("v1")
    for fields, error in (
        ({}, "InvalidRequest"),
        ({"untagged": False}, "InvalidRequest"),
        ({"all": True}, "InvalidRequest"),
        ({"repositories": ["app"]}, "InvalidRequest"),
        ({"manifests": named(image), "untagged": True}, "InvalidRequest"),
        ({"manifests": named(image), "repositories": ["app"]}, "InvalidRequest"),
        ({"all": True, "repositories": ["app"], "includeAppView": False}, "InvalidRequest"),
        ({"all": True, "repositories": ["app", "typo"]}, "UnknownName"),
        ({"manifests": named(image, Image.of(b"absent"))}, "ManifestNotFound"),
    ):
        assert (await ci.refused("removeImages", **fields)).error == error, fields
    assert await ci.used() == 100


async def test_an_admins_clean_up_is_audited_and_the_user_is_told(hold, hooks, ci, app):
    await listening(hold, hooks, ci)
    images = [await app.image("latest") for _ in range(2)]
    await ci.call("removeImages", untagged=True)
    assert await alerts(hold, "retention.removed") == []
    await app.image("latest")
    await hold.operator.call("removeImages", untagged=True, userDid=ci.did)
    [(recipient, data)] = await alerts(hold, "retention.removed")
    assert (recipient, data["examples"]) == (ci.did, [f"app@{images[1].digest}"])
    assert [entry["actor"] for entry in await audited(hold, "retention.removed")] == [
        hold.operator.did,
        ci.did,
    ]


async def test_an_access_token_needs_the_right_and_the_repository(hold, ci, app):
    for repository in (app, app, app.at("ci/other"), app.at("ci/other")):
        await repository.image("latest")

    async def status(token, **fields):
        headers = {"Authorization": f"Bearer {token.password}"}
        async with hold.anonymous.request(
            "removeImages", {"untagged": True, **fields}, headers=headers
        ) as answer:
            return answer.status

    writer, scoped = await Registry.of(ci, "", "write"), await Registry.of(ci, "", repositories=["ci/app"])
    assert (await status(writer), await status(writer, dryRun=True)) == (403, 200)
    assert await status(scoped) == await status(scoped, repositories=["app", "other"]) == 403
    assert await ci.used() == 400
    assert (await status(scoped, repositories=["app"]), await ci.used()) == (200, 300)


async def test_a_refusal_says_what_untagged_images_hold_and_its_command_makes_the_room(hold, ci, app):
    await override(hold, ci, 3 * MIB)
    await app.image("latest", MIB)
    image = Image.of(os.urandom(4 * MIB))
    assert "Removing untagged images would free nothing." in (await refusal(app.push_image(image))).message
    await app.image("latest", MIB)
    image = Image.of(os.urandom(3 * MIB // 2))

    advice = "Removing 1 untagged image would free 1.0 MB: run `hold rm --untagged`."
    assert advice in (await refusal(app.push_image(image, "v1"))).message
    refused = await refusal(ci.notify(image))
    assert advice in refused.message and refused.body["untaggedBytes"] == MIB

    assert (await ci.call("removeImages", untagged=True))["freed"] == MIB
    assert await app.serves(await app.push_image(image, "v1"))


@pytest.mark.parametrize("limit", ["pool", "repository"])
async def test_a_refusal_gives_only_the_bytes_that_its_own_limit_gets_back(hold, ci, app, limit):
    other, shared = await hold.member(), os.urandom(1000)
    await other.push(shared)
    await app.push(shared, os.urandom(10), tag="latest")
    await app.image("latest")
    for _ in range(2):
        await app.at("ci/web").image("latest", 20)
    await app.image(size=5)
    if limit == "pool":
        await hold.operator.call("putPool", name="team", limit=1200, members=[ci.did, other.did])
    else:
        await override(hold, ci, 1200, resource="repository_storage")

    refused = await refusal(ci.push(os.urandom(100), direct=True))

    assert refused.body["untaggedBytes"] == {"pool": 30, "repository": 1010}[limit]
    assert f"B in this {limit}: run `hold rm --untagged`. You also have 5 B in manifests" in refused.message
