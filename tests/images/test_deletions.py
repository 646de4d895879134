"""A deletion that the hold was told of sticks, and can be undone until its blobs are collected."""

import pytest

from hold.base.clock import DAY
from tests.images.gc.helpers import blob, previewed_gc, record_layers, unreported_push
from tests.support.callers import refusal
from tests.support.engines import on_sqlite
from tests.support.terminal import Terminal
from tests.support.xrpc import push_index

LATER = "2026-06-06T00:00:00Z"


async def used_after_gc(hold, user):
    """With a grace, so that the blobs are still there to be recorded again."""
    await previewed_gc(hold, graceSeconds=3600)
    return await user.used()


async def delete_record(hold, collection):
    [record] = await hold.records(collection)
    fields = {"collection": f"io.atcr.hold.{collection}", "rkey": record["uri"].rpartition("/")[2]}
    await hold.operator.call("com.atproto.repo.deleteRecord", repo=hold.did, **fields)


WAYS = {
    "the owner": lambda hold, user, image: user.delete(image),
    "from one repository": lambda hold, user, image: user.delete(image, repository="app"),
    "the captain": lambda hold, user, image: hold.operator.call(
        "purgeManifest", manifest=user.uri(image.digest)
    ),
    "deleteRecord": lambda hold, user, image: delete_record(hold, "manifest"),
    "hold rm": lambda hold, user, image: Terminal(hold).json("rm", f"app@{image.digest}", "--user", user.did),
    "deleteUserData": lambda hold, user, image: user.call("deleteUserData"),
}


@pytest.mark.parametrize("way", WAYS)
async def test_only_a_new_push_brings_a_deleted_manifest_back(hold, pds, user, way):
    image = await user.push(blob())
    await hold.operator.notify(image)  # so that its blobs stay
    await hold.operator.delete(image)
    pds.put(user, image)
    await WAYS[way](hold, user, image)
    await hold.member(user)
    assert await used_after_gc(hold, user) == 0
    await hold.restart()
    assert await used_after_gc(hold, user) == 0

    await user.notify(image)
    assert await used_after_gc(hold, user) == 100


@on_sqlite
async def test_a_deleted_layer_record_stays_deleted(hold, pds, user):
    await record_layers(user, image := await unreported_push(user, blob()))
    pds.put(user, image)
    await delete_record(hold, "layer")
    assert await used_after_gc(hold, user) == 0


@pytest.mark.parametrize("at_deletion", ["there", "absent"])
async def test_a_record_with_another_cid_is_a_new_push(hold, pds, user, at_deletion):
    image = await user.push(blob())
    if at_deletion == "there":
        pds.put(user, image)
    assert (await user.delete(image)).get("recordRemains", False) == (at_deletion == "there")
    pds.put(user, image, createdAt=LATER)
    assert await used_after_gc(hold, user) == 100


@on_sqlite
async def test_a_deletion_while_the_pds_is_down_sticks_too(hold, pds, user):
    pds.put(user, image := await user.push(blob()))
    pds.fail()
    await user.delete(image)
    pds.heal()
    assert await used_after_gc(hold, user) == 0
    pds.put(user, image, createdAt=LATER)
    assert await used_after_gc(hold, user) == 100


@on_sqlite
async def test_a_deletion_sticks_when_a_restored_pds_has_the_record_again(hold, pds, user):
    pds.put(user, image := await user.push(blob()))
    await hold.gc()
    pds.delete(user, image)
    await user.delete(image)
    assert await used_after_gc(hold, user) == 0
    pds.put(user, image)
    assert await used_after_gc(hold, user) == 0


@on_sqlite
async def test_a_deletion_outlasts_any_time_while_its_record_and_its_blobs_remain(hold, pds, user):
    image = await hold.operator.push(blob())
    await user.notify(image)
    pds.put(user, image)
    await user.delete(image)
    for _ in range(2):
        hold.clock.advance(400 * DAY)
        await hold.app.scheduler.jobs["deletion-records"].run()
        pds.revs[user.did] += 1
        assert await used_after_gc(hold, user) == 0


@on_sqlite
async def test_a_deletion_made_while_the_pds_is_being_read_sticks(hold, pds, user):
    pds.put(user, image := await unreported_push(user, blob()))

    async def push_and_delete(_):
        await user.notify(image)
        await user.delete(image)

    pds.inject(push_and_delete, "listRecords", times=1)
    await hold.gc(graceSeconds=3600)
    assert await user.used() == 0


async def test_the_children_of_a_deleted_index_stay_deleted_and_come_back_with_it(hold, pds, user):
    children = [await user.push(blob()) for _ in range(2)]
    index = await push_index(user, *children)
    for child in children:
        pds.put(user, child)
    await user.delete(index, children=True)
    assert await used_after_gc(hold, user) == 0
    assert (await user.restore(index))["manifests"] == 3
    assert await used_after_gc(hold, user) == 200


async def test_a_deleted_image_is_not_trash_and_can_be_restored_until_it_is_collected(hold, storage):
    member = await hold.member()
    image = await member.push(blob(), direct=True, tag="v1")
    layers = [record["value"]["mediaType"] for record in await hold.records("layer")]
    await member.delete(image)
    assert (await member.trash(), await member.trash(includeDeleted=True)) == ({}, {image.digest: "deleted"})

    await hold.gc(graceSeconds=3600)
    assert (await member.restore(image))["restored"]
    found = await member.call("getManifest", userDid=member.did, repository="app", reference="v1")
    assert (found["digest"], found["direct"], await member.used()) == (image.digest, True, 100)
    assert [record["value"]["mediaType"] for record in await hold.records("layer")] == layers

    await member.delete(image)
    await hold.gc()
    assert (await hold.stored(), (await refusal(member.restore(image))).error) == ({}, "ManifestNotFound")


@on_sqlite
async def test_deleting_what_is_in_the_trash_ends_its_wait_there(hold, pds, user):
    image = await user.push(blob())
    await hold.gc()
    await user.delete(image)
    await hold.gc()
    assert (await user.trash(), await hold.stored()) == ({}, {})


@on_sqlite
async def test_the_command_says_that_the_record_stays_in_the_pds(hold, pds, user):
    pds.put(user, image := await user.push(blob()))
    said = " ".join(await Terminal(hold).lines("rm", f"app@{image.digest}", "--user", user.did))
    assert "stays in" in said and user.uri(image.digest) in said and "AppView" in said


@on_sqlite
async def test_deleting_a_manifest_whose_notification_was_lost_sticks_too(hold, pds, user):
    pds.put(user, image := await unreported_push(user, blob()))
    await user.delete(image)
    assert await used_after_gc(hold, user) == 0


@pytest.mark.parametrize("seen_by", ["a deletion", "a run"])
async def test_erasure_ignores_the_cid_that_was_seen_last(hold, pds, user, seen_by):
    pds.put(user, image := await user.push(blob()))
    await user.notify(image, "other")
    await hold.gc()
    await user.delete(image, repository="other")
    pds.put(user, image, createdAt=LATER)
    await (hold.gc() if seen_by == "a run" else user.delete(image))
    await user.call("deleteUserData")
    await hold.member(user)
    assert await used_after_gc(hold, user) == 0


@on_sqlite
@pytest.mark.parametrize(
    "date", ["Mon, 01 Jan 99999 00:00:00 GMT", "Mon, 01 Jan 1" + "0" * 30 + " 00:00:00 GMT"]
)
async def test_a_pds_cannot_stop_a_deletion_with_an_impossible_date(hold, pds, user, date):
    pds.put(user, image := await user.push(blob()))
    pds.fail("getRecord", 429, "RateLimitExceeded", {"Retry-After": date})
    await hold.operator.call("deleteLayerRecords", manifest=user.uri(image.digest))
    assert await user.used() == 0


@on_sqlite
async def test_a_restore_says_so_when_the_pds_does_not_answer(hold, pds, user):
    pds.publish(user, image := await user.push(blob()))
    await hold.gc()
    await user.delete(image)
    pds.fail("getRecord")
    assert "will not remove it here" in (await user.restore(image))["warnings"][0]
