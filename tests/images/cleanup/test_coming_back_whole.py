"""An index in the trash or under a takedown, while the manifests that it needs go their own ways."""

import json
import os
from types import SimpleNamespace

import pytest

from hold.base.clock import DAY, SECOND
from hold.base.digest import digest_of
from hold.base.quantities import MB
from tests.images.cleanup.helpers import Repository, cosign_tag, digests, keep, run
from tests.images.gc.helpers import previewed_gc
from tests.ops.helpers import faults
from tests.support.callers import Image, refusal
from tests.support.quota import override
from tests.support.registry import index_of


async def delete(user, manifest):
    await user.call("removeImages", manifests=[{"repository": "app", "digest": manifest.digest}])


async def trash_all_but_releases(user, **rules):
    await keep(user, keepTags=["v*"], **rules)
    return await run(user)


def publish_index(pds, user, index, child):
    pds.put_index(user, SimpleNamespace(digest=index.digest, manifest={}), child)


async def child_through_appview(pds, user, clock):
    child = Image.of(os.urandom(100))
    await user.upload_missing(child)
    pds.publish(user, child)
    await user.notify(child)
    clock.advance(SECOND)
    return child


async def index_through_appview(pds, user, child, build):
    publish_index(pds, user, index := index_of(child, annotations={"build": build}), child)
    notice = {"userDid": user.did, "repository": "app", "manifestDigest": index.digest}
    await user.call("notifyManifest", **notice, manifest=json.loads(index.data))
    return index


async def test_a_trashed_index_keeps_the_child_that_it_shared_with_a_deleted_one(hold, ci, app, clock):
    shared = await app.image()
    old = await app.index("old", await app.index(None, shared), await app.image())
    release = await app.index("v1", shared, own := await app.image())
    await trash_all_but_releases(ci)
    await delete(ci, release)
    clock.advance(2 * DAY)
    await hold.gc()

    assert digest_of(own.layers[0]) not in await hold.stored()
    assert (await ci.restore(old))["manifests"] == 4
    assert await app.serves(shared) and await ci.used() == 200
    assert await faults(hold) == []


async def test_that_child_goes_when_the_index_leaves_the_trash(hold, ci, app, clock):
    await app.index("old", shared := await app.image())
    release = await app.index("v1", shared, await app.image())
    await trash_all_but_releases(ci)
    await delete(ci, release)
    for days in (2, 6):
        clock.advance(days * DAY)
        await hold.gc()

    assert not await hold.stored()
    assert (await ci.call("listTrash", includeDeleted=True))["manifests"] == []


@pytest.mark.parametrize("is_elsewhere_too", [False, True])
async def test_a_lifted_takedown_brings_back_a_child_that_was_deleted_meanwhile(
    hold, ci, app, clock, is_elsewhere_too
):
    other = await app.index("a", shared := await app.image())
    index = await app.index("b", shared, await app.image())
    if is_elsewhere_too:
        await app.at("ci/copy").push_image(shared, "kept")
    await hold.operator.call("takeDown", manifest=ci.uri(index.digest))
    await delete(ci, other)
    clock.advance(20 * DAY)
    await hold.gc()

    assert not (await hold.operator.call("liftTakedown", manifest=ci.uri(index.digest))).get("warnings")
    assert await app.tagged("b") == index.digest and await app.serves(shared)
    assert await faults(hold) == []


async def test_a_child_that_was_taken_down_when_its_index_was_trashed_is_kept_for_it_later(
    hold, ci, app, clock
):
    old = await app.index("old", shared := await app.image())
    release = await app.index("v1", shared, await app.image())
    await hold.operator.call("takeDown", manifest=ci.uri(shared.digest))
    await trash_all_but_releases(ci)

    refused = await refusal(ci.restore(old))

    assert refused.error == "TakenDown" and shared.digest in refused.message
    assert (await app.get(f"blobs/{shared.digest}")).status == 404
    await hold.operator.call("liftTakedown", manifest=ci.uri(shared.digest))
    await delete(ci, release)
    clock.advance(2 * DAY)
    await hold.gc()
    await ci.restore(old)
    assert await app.serves(shared)


async def test_deleting_a_child_in_the_trash_leaves_it_there_for_its_index(hold, ci, app, clock):
    old = await app.index("old", child := await app.image())
    await trash_all_but_releases(ci)
    await ci.delete(child)
    clock.advance(2 * DAY)
    await hold.gc()
    await ci.restore(old)
    assert await app.serves(child)


@pytest.mark.parametrize("need", ["room", "emptying"])
async def test_such_a_child_is_given_up_with_the_rest_of_the_trash(start_hold, clock, need):
    hold = await start_hold(quota={"limits": {"physical_storage": "5MB"}})
    ci = await hold.member(name="ci")
    app = await Repository.of(ci, "ci/app")
    await app.index("old", shared := await app.image(size=3 * MB))
    release = await app.index("v1", shared, await app.image())
    await trash_all_but_releases(ci)
    await delete(ci, release)
    clock.advance(3 * DAY)
    await hold.gc()

    await (app.image("v2", 3 * MB) if need == "room" else ci.call("emptyTrash"))

    assert digest_of(shared.layers[0]) not in await hold.stored() and not await ci.trash()
    assert await hold.app.db.value("SELECT COUNT(*) FROM removed_children") == 0


async def test_lifting_an_index_leaves_its_childs_own_takedown_in_force(hold, ci, app):
    old = await app.index("old", bad := await app.image("v-bad"))
    await trash_all_but_releases(ci)
    for manifest in (bad, old):
        await hold.operator.call("takeDown", manifest=ci.uri(manifest.digest))
    await hold.operator.call("liftTakedown", manifest=ci.uri(old.digest))

    await app.upload(b"{}")
    assert (await app.put_manifest(Image.of(*bad.layers, config=b"{}"), "v2")).status == 400


async def test_making_room_leaves_a_shared_child_to_the_index_that_stays_in_the_trash(start_hold, clock):
    hold = await start_hold(quota={"limits": {"physical_storage": "5MB"}})
    ci = await hold.member(name="ci")
    app = await Repository.of(ci, "ci/app")
    shared = await app.image()
    indexes = [await app.index(tag, shared, await app.image(size=2 * MB)) for tag in ("a", "b")]
    await trash_all_but_releases(ci)
    clock.advance(2 * DAY)

    await app.image("v1", 2 * MB)

    [staying] = [index for index in indexes if index.digest in await ci.trash()]
    await ci.restore(staying)
    assert await app.serves(shared)


async def test_a_list_of_referrers_stays_in_the_trash_with_the_one_that_does_not_fit(hold, ci, app):
    await app.index("old", child := await app.image())
    referrers = await app.index(cosign_tag(child, ""), sbom := await app.image(None, 5000))
    signature = await app.image(cosign_tag(sbom))
    await trash_all_but_releases(ci)
    await override(hold, ci, 1000)

    (await app.put_manifest(index_of(child, annotations={"new": "yes"}), "v1")).expect(201)

    assert digests(referrers, sbom, signature) <= (await ci.trash()).keys()


async def test_an_index_that_reconciliation_finds_brings_back_its_childs_signature(hold, pds, user, clock):
    child = await child_through_appview(pds, user, clock)
    first = await index_through_appview(pds, user, child, "1")
    signature = await user.push(b"signature", direct=True, tag=cosign_tag(child))
    await hold.app.copier.copy_due()
    clock.advance(2 * DAY)
    assert await trash_all_but_releases(user, includeAppView=True) == digests(first, child, signature)

    publish_index(pds, user, index_of(child, annotations={"build": "2"}), child)
    await hold.gc()

    assert (await user.trash()).keys() == digests(first)


async def test_an_index_whose_record_returns_brings_back_the_child_of_a_deleted_one(hold, pds, user, clock):
    child = await child_through_appview(pds, user, clock)
    kept, deleted = [await index_through_appview(pds, user, child, number) for number in "12"]
    pds.delete(user, kept)
    clock.advance(2 * DAY)
    await hold.gc()
    await delete(user, deleted)
    clock.advance(2 * DAY)
    await hold.gc()
    assert (await user.trash()).keys() == digests(kept, child)

    publish_index(pds, user, kept, child)
    await hold.gc()

    assert not await user.trash() and await user.can_pull(child)


async def test_an_index_whose_record_returns_brings_back_a_child_that_was_deleted_while_it_waited(
    hold, pds, user, clock
):
    child = await child_through_appview(pds, user, clock)
    index = await index_through_appview(pds, user, child, "1")
    pds.delete(user, index)
    clock.advance(2 * DAY)
    await hold.gc()
    await delete(user, child)

    publish_index(pds, user, index, child)
    await previewed_gc(hold)
    clock.advance(8 * DAY)
    await hold.gc()

    assert not await user.trash() and await user.can_pull(child)


async def test_a_child_that_was_deleted_under_a_takedown_waits_for_its_index(hold, ci, app, clock):
    old = await app.index("old", child := await app.image())
    await trash_all_but_releases(ci)
    await hold.operator.call("takeDown", manifest=ci.uri(child.digest))
    await ci.delete(child)
    await hold.operator.call("liftTakedown", manifest=ci.uri(child.digest))
    clock.advance(2 * DAY)
    await hold.gc()

    await ci.restore(old)

    assert await app.serves(child)


@pytest.mark.parametrize("is_shared", [False, True])
async def test_lifting_brings_back_every_level_of_a_nested_index(hold, ci, app, is_shared):
    # With this many, some images sort before their index by digest, and some after.
    images = [await app.image() for _ in range(12)]
    inner = [await app.index(None, image) for image in images]
    outer = await app.index("a", *inner)
    others = [await app.index("b", *reversed(inner))] if is_shared else []
    for index in (outer, *others):
        await hold.operator.call("takeDown", manifest=ci.uri(index.digest))

    lifted = await hold.operator.call("liftTakedown", manifest=ci.uri(outer.digest))

    assert [await app.serves(image) for image in images] == [True] * len(images)
    assert not lifted.get("warnings") and await faults(hold) == []


@pytest.mark.parametrize("way", ["restore", "push"])
async def test_an_image_comes_back_without_a_referrer_whose_part_is_taken_down(hold, ci, app, way):
    old = await app.index("old", image := await app.image())
    referrers = await app.index(cosign_tag(image, ""), sbom := await app.image())
    await trash_all_but_releases(ci)
    await hold.operator.call("takeDown", manifest=ci.uri(sbom.digest))

    if way == "restore":
        await ci.restore(old)
    else:
        (await app.put_manifest(old, "old")).expect(201)

    assert await app.serves(image) and referrers.digest in await ci.trash()
    assert (await app.get(f"blobs/{sbom.digest}")).status == 404


async def test_a_new_push_of_an_index_brings_back_a_waiting_child_that_another_repository_has(ci, app):
    old = await app.index("old", shared := await app.image())
    release = await app.index("v1", shared, await app.image())
    await app.at("ci/copy").push_image(shared, "v-kept")
    await trash_all_but_releases(ci)
    await delete(ci, release)

    (await app.put_manifest(old, "old")).expect(201)

    assert await app.serves(shared)
