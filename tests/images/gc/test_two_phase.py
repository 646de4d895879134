"""Pushes that meet a delete at each of its steps, and deletes that go wrong."""

import asyncio

import pytest

from hold.backends.blob_stores.layout import blob_key
from hold.base.clock import MINUTE
from hold.base.digest import digest_of
from hold.records.blob_lifetime.keep_rule import KeepCriteria
from tests.images.gc.helpers import Gate, blob, explain, kept, previewed_gc, runs
from tests.support.callers import Image, refusal
from tests.support.engines import on_sqlite
from tests.support.harness import eventually


async def orphaned_layer(hold):
    """A member, and an image whose config is in use and whose one layer is an old orphan."""
    member = await hold.member()
    image = Image.of(blob(), config=(await member.push()).config)
    digest = await member.upload(image.layers[0])
    hold.clock.advance(MINUTE)
    return member, image, digest


async def assert_condemned(hold, member, image, digest):
    assert not await member.exists(digest)
    assert (await refusal(member.notify(image))).error == "BlobUnknown"
    assert (await explain(hold, digest))["reason"] == "condemned"


def past_every_request(hold):
    return MINUTE + hold.app.store.request_lifetime + 1


@pytest.mark.parametrize("step", ["check", "upload", "notify"])
@on_sqlite
async def test_a_push_between_marking_and_condemning_saves_the_blob(hold, step):
    member, image, digest = await orphaned_layer(hold)
    gate = Gate(hold.app.deleter, "delete")
    run = await gate.stop(hold.gc(graceSeconds=1))
    if step == "check":
        assert await member.exists(digest)
    else:
        await (member.notify(image) if step == "notify" else member.upload(image.layers[0]))
    gate.open()
    assert (await run)["deletedBlobs"] == 0
    assert digest in await hold.stored()


@on_sqlite
async def test_a_check_that_storage_answered_before_the_delete_says_absent(hold):
    member, _, digest = await orphaned_layer(hold)
    gate = Gate(hold.app.store, "size", after=True)
    check = await gate.stop(member.exists(digest))
    await hold.gc()
    gate.open()
    assert not await check


async def test_a_sighting_from_before_the_delete_does_not_bring_the_blob_back(hold, bucket):
    member, image = await hold.member(), Image.of(config=blob())
    bucket.plant(image.config)
    gate = Gate(hold.app.store, "size", after=True)
    notification = await gate.stop(refusal(member.notify(image)))
    assert (await hold.gc())["deletedBlobs"] == 1
    gate.open()
    assert (await notification).error == "BlobUnknown"


@on_sqlite
async def test_an_upload_that_found_the_old_copy_is_shielded_until_it_is_recorded(hold, storage):
    member, image, digest = await orphaned_layer(hold)
    gate = Gate(hold.app.store, "publish", after=True)
    upload = await gate.stop(member.upload(image.layers[0]))
    assert kept(await hold.gc())["uploading"] == 1
    gate.open()
    await upload
    assert await member.download(digest) == image.layers[0]


@pytest.mark.parametrize("deleted", [False, True], ids=["before the delete", "after the delete"])
@on_sqlite
async def test_a_push_that_meets_a_condemned_blob_uploads_it_again(hold, storage, deleted):
    member, image, digest = await orphaned_layer(hold)
    gate = Gate(hold.app.store, "delete", after=deleted)
    run = await gate.stop(hold.gc())
    await assert_condemned(hold, member, image, digest)

    hashed = Gate(hold.app.store, "assemble", after=True)
    upload = await hashed.stop(member.upload(image.layers[0]))
    hashed.open()
    assert not (await asyncio.wait([upload], timeout=0.1))[0]
    gate.open()
    assert (await run)["deletedBlobs"] == 1
    await upload
    await member.notify(image)
    assert await member.download(digest) == image.layers[0]


@on_sqlite
@pytest.mark.parametrize("deleted", [False, True], ids=["before the delete", "after the delete"])
async def test_a_collector_that_was_paused_harms_nothing_when_it_wakes(hold, storage, deleted):
    member, image, digest = await orphaned_layer(hold)
    gate = Gate(hold.app.store, "delete", after=deleted)
    run = await gate.stop(hold.gc())
    hold.clock.advance(past_every_request(hold) - 1)
    await assert_condemned(hold, member, image, digest)
    hold.clock.advance(1)
    assert await member.exists(digest) != deleted
    await member.push(*image.layers, config=image.config)
    gate.open()
    assert (await run)["deletedBlobs"] == 0
    assert await member.download(digest) == image.layers[0]
    assert (await explain(hold, digest))["reason"] == "referenced"


async def test_a_second_delete_does_not_lift_the_first_ones_condemnation(hold):
    member, image, digest = await orphaned_layer(hold)
    gate = Gate(hold.app.store, "delete")
    first = await gate.stop(
        hold.app.deleter.delete([digest], KeepCriteria(hold.clock.now(), hold.clock.now()))
    )
    assert kept(await previewed_gc(hold))["delete-in-doubt"] == 1
    assert digest not in await hold.stored()
    await assert_condemned(hold, member, image, digest)
    gate.open()
    await first
    hold.clock.advance(past_every_request(hold))
    assert (await hold.gc())["deletedBlobs"] == 1


@pytest.mark.parametrize("deleted", [False, True], ids=["before the delete", "after the delete"])
@on_sqlite
async def test_a_killed_run_is_finished_by_the_next(hold, storage, deleted):
    member, _, digest = await orphaned_layer(hold)
    run = await Gate(hold.app.store, "delete", after=deleted).stop(hold.app.collector.run(grace=0))
    run.cancel()
    await asyncio.wait([run])
    await hold.restart()
    assert [report["status"] for report in await runs(hold)] == ["interrupted"]

    await hold.operator.call("runGc")
    assert digest not in await hold.stored()
    hold.clock.advance(past_every_request(hold))
    assert kept(await hold.operator.call("runGc")) == {"referenced": 1}
    assert sum(report["deletedBlobs"] for report in await runs(hold)) == 1
    assert (await member.quota())["pending"] == 0


@on_sqlite
async def test_a_delete_of_unknown_outcome_stays_condemned_until_it_cannot_land(s3_hold, proxy):
    hold = s3_hold
    member, image, digest = await orphaned_layer(hold)
    proxy.lose_reply("DeleteObjects", times=1)
    report = await hold.gc()
    assert (report["deletedBlobs"], kept(report)["delete-in-doubt"], report["errorCount"]) == (0, 1, 1)

    await hold.restart()
    hold.clock.advance(past_every_request(hold) - 1)
    await assert_condemned(hold, member, image, digest)
    hold.clock.advance(1)
    await member.push(*image.layers, config=image.config)
    assert await member.download(digest) == image.layers[0]


@on_sqlite
async def test_a_delete_that_lands_after_its_collector_died_hits_no_accepted_manifest(s3_hold, proxy):
    hold = s3_hold
    member, image, digest = await orphaned_layer(hold)
    proxy.hang("DeleteObjects", times=1)
    run = asyncio.create_task(hold.app.collector.run(grace=0))
    await eventually(proxy.hanging.is_set)
    run.cancel()
    await asyncio.wait([run])
    await hold.restart()
    assert digest in await hold.stored()
    await assert_condemned(hold, member, image, digest)
    await proxy.release()
    assert digest not in await hold.stored()


@on_sqlite
async def test_keys_that_fail_inside_a_200_are_reported_usable_and_tried_again(s3_hold, proxy):
    hold, member = s3_hold, await s3_hold.member()
    reused, stuck = blob(), blob()
    for data in (reused, stuck, blob()):
        await member.upload(data)
    refused = {digest_of(reused), digest_of(stuck)}
    proxy.refuse_deletes(map(blob_key, refused), times=1)
    report = await hold.gc()
    assert (report["deletedBlobs"], report["reclaimedBytes"]) == (1, 100)
    assert {error.split()[0] for error in report["errors"] if "AccessDenied" in error} == refused
    assert (await member.quota())["pending"] == 200

    image = Image.of(config=reused)
    await member.notify(image)
    assert (await explain(hold, digest_of(stuck)))["reason"] == "condemned"
    assert (await hold.operator.call("runGc"))["deletedBlobs"] == 1
    assert (await hold.stored()).keys() == image.blobs.keys()


@on_sqlite
async def test_a_store_that_throttles_and_demands_md5_is_collected(s3_hold, proxy):
    await (await s3_hold.member()).upload(blob())
    proxy.demand_md5 = True
    proxy.throttle("ListObjectsV2", times=1)
    proxy.throttle("DeleteObjects", times=2)
    report = await s3_hold.gc()
    assert (report["deletedBlobs"], report["errors"], proxy.calls["DeleteObjects"]) == (1, [], 3)
    assert await s3_hold.stored() == {}
