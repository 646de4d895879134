"""What a run keeps, and until when."""

from hold.backends.blob_stores.layout import BLOBS, LEASE, MARKER, UPLOADS, blob_key
from hold.base.clock import DAY, HOUR, format_instant
from hold.base.digest import digest_of
from hold.records.blob_lifetime.states import LARGEST_METADATA
from hold.records.blob_lifetime.totals import physical_bytes
from hold.records.blob_lifetime.transitions import forget_all_blobs
from tests.backends.blob_stores.helpers import stage
from tests.images.gc.helpers import (
    as_if_restored,
    blob,
    explain,
    kept,
    pass_time,
    previewed_gc,
    record_layers,
    unreported_push,
)
from tests.support.callers import Image, descriptor
from tests.support.engines import on_sqlite
from tests.support.harness import eventually

INDEX_TYPE = "application/vnd.oci.image.index.v1+json"


async def assert_goes_after_exactly_a_day(hold, digest):
    due = format_instant(hold.clock.now() + DAY)
    hold.clock.advance(DAY - 1)
    await hold.gc(graceSeconds=86_400)
    assert digest in await hold.stored()
    found = await explain(hold, digest)
    assert (found["reason"], found["collectableAt"]) == ("grace", due)
    hold.clock.advance(1)
    assert (await explain(hold, digest))["reason"] == "unused"
    await hold.operator.call("runGc")
    assert digest not in await hold.stored()
    assert (await explain(hold, digest))["reason"] == "absent"


@on_sqlite
async def test_grace_runs_from_the_latest_upload(hold):
    member, data = await hold.member(), blob()
    await member.upload(data)
    hold.clock.advance(5 * HOUR)
    await assert_goes_after_exactly_a_day(hold, await member.upload(data))
    assert (await member.quota())["pending"] == 0


@on_sqlite
async def test_grace_runs_from_first_sight_whatever_the_age_of_the_file(hold, storage, bucket):
    [digest] = bucket.plant(blob())
    hold.clock.advance(30 * DAY)
    assert kept(await hold.operator.call("runGc")) == {"grace": 1}
    await assert_goes_after_exactly_a_day(hold, digest)


async def test_grace_runs_from_the_loss_of_the_last_reference(hold):
    first, second, layer = await hold.member(), await hold.member(), blob()
    images = await first.push(layer), await second.push(layer)
    await first.delete(images[0])
    hold.clock.advance(30 * DAY)
    await hold.gc()
    await second.delete(images[1])
    await assert_goes_after_exactly_a_day(hold, digest_of(layer))


async def test_grace_runs_from_a_writers_check_and_from_nobody_elses(hold):
    uploader, writer = await hold.member(), await hold.member()
    reader = await hold.member(permissions=["blob:read"])
    digest = await uploader.upload(blob())
    hold.clock.advance(30 * DAY)
    assert await reader.exists(digest)
    await writer.download(digest)
    assert (await explain(hold, digest))["reason"] == "unused"
    assert await writer.exists(digest)
    assert (await writer.quota())["pending"] == 100
    await assert_goes_after_exactly_a_day(hold, digest)
    assert (await writer.quota())["pending"] == 0


@on_sqlite
async def test_a_restore_restarts_grace(hold):
    digest = await (await hold.member()).upload(blob())
    hold.clock.advance(30 * DAY)
    await as_if_restored(hold)
    await assert_goes_after_exactly_a_day(hold, digest)


@on_sqlite
async def test_a_dry_run_changes_nothing_and_predicts_the_real_run(hold, storage):
    member = await hold.member()
    live = await member.push(blob())
    await member.delete(await member.push(blob(1000), config=blob(10)))
    hold.clock.advance(HOUR)
    young = await member.upload(blob())
    report = await previewed_gc(hold, graceSeconds=60)
    assert (report["scannedBlobs"], report["deletedBlobs"], report["reclaimedBytes"]) == (5, 2, 1010)
    assert kept(report) == {"referenced": 2, "grace": 1}
    assert (await hold.stored()).keys() == {*live.blobs, young}


@on_sqlite
async def test_keys_that_are_not_blob_paths_are_left_alone(hold, storage, bucket):
    [orphan] = bucket.plant(blob())
    name = "ab" * 32
    others = {
        "notes.txt",
        "docker/registry/v2/repositories/app/_layers/link",
        f"docker/registry/v2/blobs/sha512/ab/{name}/data",
        f"{BLOBS}README",
        f"{BLOBS}cd/{name}/data",
        f"{BLOBS}ab/{name.upper()}/data",
        f"{BLOBS}ab/{name[:-1]}/data",
        f"{BLOBS}ab/{name}/data/nested",
        f"{blob_key(orphan)}.bak",
    }
    for key in others:
        bucket.put(key, b"not ours")
    report = await hold.gc()
    assert (report["scannedBlobs"], report["deletedBlobs"]) == (1, 1)
    assert bucket.keys() == others | {MARKER, LEASE}


@on_sqlite
async def test_stale_uploads_are_aborted_and_live_ones_are_not(hold, storage, bucket, storage_server):
    member, data = await hold.member(), blob()

    async def open_upload():
        upload_id = (await member.call("initiateUpload", digest=digest_of(data)))["uploadId"]
        return {"uploadId": upload_id, "parts": [await member.put_part(upload_id, 1, data)]}

    stale, live = await open_upload(), await open_upload()
    await stage(hold.app.store, data)  # as after a crash: the database does not know it
    bucket.put(f"{UPLOADS}temp-123/data", b"left by another hold")
    assert (await hold.gc())["abortedUploads"] == 0
    await hold.restart(uploads={"expiry": "30d"})
    await pass_time(hold, DAY + HOUR)
    await member.call("getPartUploadUrl", uploadId=live["uploadId"], partNumber=1)
    await hold.restart(uploads={"expiry": "1s"})  # so that GC gets there before the minutely sweep

    async def both_strays_are_old():  # The store dates them, and its clock is the real one.
        return await hold.app.uploads.sweep_strays(dry_run=True) == 2

    await eventually(both_strays_are_old)

    assert (await previewed_gc(hold))["abortedUploads"] == 3
    assert (
        await member.refused("completeUpload", digest=digest_of(data), **stale)
    ).error == "InvalidUploadId"
    await member.call("completeUpload", digest=digest_of(data), **live)
    assert bucket.keys() == {MARKER, LEASE, blob_key(digest_of(data))}
    if storage:
        listing = storage_server.client.list_multipart_uploads(Bucket=hold.settings.storage.bucket)
        assert not listing.get("Uploads")


async def test_an_unknown_config_keeps_its_users_small_blobs_until_it_is_known(hold):
    member, other = await hold.member(), await hold.member()
    image = await unreported_push(member, blob())
    await record_layers(member, image)
    largest = await member.upload(blob(LARGEST_METADATA))
    await member.upload(blob(LARGEST_METADATA + 1))
    await other.upload(blob())
    assert await member.exists(checked := await other.upload(blob()))

    report = await previewed_gc(hold)
    assert kept(report) == {"referenced": 1, "unknown-config": 3}
    assert (await hold.stored()).keys() == {*image.blobs, largest, checked}
    await member.notify(image)
    await hold.gc()
    assert (await hold.stored()).keys() == image.blobs.keys()


@on_sqlite
async def test_an_unknown_config_that_was_found_in_another_users_image_outlives_that_image(hold):
    member, other, config = await hold.member(), await hold.member(), blob()
    theirs = await other.push(blob(), config=config)
    image = await unreported_push(member, blob(), config=config)
    await record_layers(member, image)
    await hold.gc()
    await other.delete(theirs)
    await hold.gc()
    assert (await hold.stored()).keys() == image.blobs.keys()


@on_sqlite
async def test_an_imported_manifest_keeps_every_small_blob_from_before_the_import(hold, bucket):
    member, other, image = await hold.member(), await hold.member(), Image.of(blob())
    bucket.plant(*image.blobs.values(), blob(LARGEST_METADATA + 1))
    await record_layers(member, image)
    await as_if_restored(hold)
    await other.upload(blob())
    assert (await hold.gc())["deletedBlobs"] == 2
    assert (await hold.stored()).keys() == image.blobs.keys()


@on_sqlite
async def test_a_shared_config_goes_with_the_last_image(hold, storage):
    member, config = await hold.member(), blob()
    first, second = await member.push(blob(), config=config), await member.push(blob(), config=config)
    await member.delete(first)
    await hold.gc()
    assert (await hold.stored()).keys() == second.blobs.keys()
    await member.delete(second)
    await hold.gc()
    assert await hold.stored() == {}


@on_sqlite
async def test_an_index_with_attestations_keeps_exactly_its_children(hold, storage):
    member, base, empty_config = await hold.member(), blob(), b"{}"
    platforms = [await member.push(base, blob()) for _ in range(2)]
    attestations = [await member.push(blob(), config=empty_config) for _ in platforms]
    children = [*platforms, *attestations]
    index = Image((), b"", await member.upload(blob()))
    listed = [{"digest": child.digest, "size": 500} for child in children]
    await member.notify(index, manifest={"mediaType": INDEX_TYPE, "manifests": listed})
    await member.upload(blob())

    for child in children:
        assert (await member.delete(child))["keptBy"] == [index.digest]
    assert (await hold.gc())["deletedBlobs"] == 1
    assert (await hold.stored()).keys() == {index.digest}.union(*(child.blobs for child in children))
    await member.delete(index, children=True)
    await hold.gc()
    assert await hold.stored() == {}


@on_sqlite
async def test_a_foreign_layer_is_kept_if_stored_and_not_missed_if_not(hold, storage):
    member = await hold.member()
    image = await unreported_push(member, blob(), blob())
    ordinary, stored = image.layers
    foreign_type = "application/vnd.docker.image.rootfs.foreign.diff.tar.gzip"
    layers = [descriptor(blob(), foreign_type), descriptor(stored, foreign_type), descriptor(ordinary)]
    await member.notify(image, manifest=image.manifest | {"layers": layers})
    report = await hold.gc()
    assert (report["missingBlobs"], kept(report), await member.used()) == (0, {"referenced": 3}, 200)
    assert (await hold.stored()).keys() == image.blobs.keys()


async def test_a_pending_claim_ends_when_only_others_keep_the_blob(hold):
    member, other, layer = await hold.member(), await hold.member(), blob()
    await member.upload(layer)
    await other.push(layer)
    await hold.operator.call("runGc")
    assert (await member.quota())["pending"] == 100
    await hold.gc()
    assert (await member.quota())["pending"] == 0


async def test_the_physical_total_follows_storage_and_is_corrected_by_a_run(hold, bucket):
    member, layer, db = await hold.member(), blob(1000), hold.app.db
    await member.push(layer, config=blob(10))
    await member.upload(layer)
    await member.upload(blob(200))
    assert await member.exists(*bucket.plant(blob(4)))
    assert await physical_bytes(db) == 1214
    await member.call("releasePending")
    assert await physical_bytes(db) == 1014
    async with db.write() as tx:
        await tx.run("UPDATE facts SET value = '7' WHERE name = 'physical_bytes'")
    await hold.gc()
    assert await physical_bytes(db) == 1010
    async with db.write() as tx:
        await forget_all_blobs(tx)
    assert await physical_bytes(db) == 0
    await hold.gc()
    assert await physical_bytes(db) == 1010
