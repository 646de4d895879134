"""Whatever a recorded manifest names is referenced once it is stored, in any order and by any way in."""

import pytest

from hold.backends.blob_stores.layout import blob_key
from hold.base.digest import digest_of
from hold.ops.check import check
from tests.images.gc.helpers import blob, previewed_gc, record_layers, unreported_push
from tests.ops.helpers import faults
from tests.support.callers import Image, descriptor, refusal
from tests.support.engines import on_sqlite
from tests.support.images import FOREIGN_LAYER, INDEX, MANIFEST, Layout, files_in
from tests.support.quota import MIB
from tests.support.terminal import Terminal
from tests.support.xrpc import push_index

CACHE_CONFIG = "application/vnd.buildkit.cacheconfig.v0"


def build_cache():
    """BuildKit's registry cache: the blobs by digest, and an index whose entries are a layer and a cache config."""
    layer, config = blob(100), blob(30)
    index = {"mediaType": INDEX, "manifests": [descriptor(layer), descriptor(config, CACHE_CONFIG)]}
    return Image((layer,), config, digest_of(blob())), index


async def warnings_of_check(hold):
    findings = await check(hold.settings, hold.clock)
    assert findings.faults == []
    return findings.to_json()["warnings"]


@pytest.mark.parametrize("way", ["notification", "reconciliation"])
async def test_a_build_cache_is_kept_and_charged(hold, storage, pds, user, way):
    cache, index = build_cache()
    await user.upload_missing(cache)
    pds.put(user, cache, **index, config={}, layers=[])
    if way == "notification":
        assert "warnings" not in await user.notify(cache, manifest=index)
    await user.upload(blob())  # garbage, which a manifest with no config must not keep
    await previewed_gc(hold)
    assert ((await hold.stored()).keys(), await user.used()) == (cache.blobs.keys(), 130)
    assert await warnings_of_check(hold) == []


async def test_a_build_cache_goes_through_the_command_byte_for_byte(hold, storage, tmp_path):
    layout, terminal = Layout(tmp_path / "cache"), Terminal(hold)
    layout.list(layout.index([layout.blob(blob(100)), layout.blob(blob(30), CACHE_CONFIG)]))
    await terminal.json("push", layout.path, "app:cache")
    await hold.gc()
    await terminal.json("pull", "app:cache", tmp_path / "pulled")
    assert files_in(tmp_path / "pulled/blobs") == files_in(layout.path / "blobs")
    assert await hold.operator.used() == 130


@on_sqlite
async def test_a_build_cache_may_come_before_its_layers(hold):
    member, (cache, index) = await hold.member(), build_cache()
    assert len((await member.notify(cache, manifest=index))["warnings"]) == 2
    assert (await hold.gc())["missing"] == sorted(cache.blobs)
    await member.upload_missing(cache)
    assert ((await hold.gc())["missing"], await member.used()) == ([], 130)


async def test_an_entry_of_no_known_type_is_kept_whenever_it_is_stored(hold):
    """The first release recorded a build cache's entries in this way, as children."""
    member, early, late = await hold.member(), blob(100_000), blob(200_000)
    await member.upload(early)
    entries = [{"digest": digest_of(early)}, descriptor(late, "application/x-unheard-of")]
    await member.notify(Image.of(), manifest={"manifests": entries})
    await member.upload(late)
    assert (await previewed_gc(hold))["deletedBlobs"] == 0
    assert await member.used() == 300_000


@pytest.mark.parametrize("late", ["config", "layer"])
@pytest.mark.parametrize("arrival", ["uploaded", "uploaded by another", "copied into storage"])
async def test_a_blob_that_comes_after_its_manifest_is_reported_and_then_referenced(
    hold, storage, bucket, pds, user, late, arrival
):
    image = Image.of(blob(), blob())
    missing = image.config if late == "config" else image.layers[1]
    for data in set(image.blobs.values()) - {missing}:
        await user.upload(data)
    await record_layers(user, Image(image.layers[:1], image.config, image.digest))
    pds.put(user, image)
    assert (await hold.gc())["missing"] == [digest_of(missing)]
    assert digest_of(missing) in "".join(await warnings_of_check(hold))

    if arrival == "copied into storage":
        bucket.plant(missing)
    else:
        await (user if arrival == "uploaded" else await hold.member()).upload(missing)
        assert await user.used() == 200
    report = await hold.gc(reconcile=False)
    assert (report["missing"], await user.can_pull(image), await user.used()) == ([], True, 200)
    assert await warnings_of_check(hold) == []


@on_sqlite
async def test_a_record_that_names_more_than_its_notification_did_is_completed(hold, pds, user):
    image = await unreported_push(user, blob(), blob())
    await user.notify(Image(image.layers[:1], image.config, image.digest))
    pds.put(user, image)
    await previewed_gc(hold)
    assert (await user.can_pull(image), await user.used()) == (True, 200)


@on_sqlite
async def test_a_foreign_layer_is_not_missed_and_is_kept_if_it_comes(hold):
    member, foreign = await hold.member(), blob(50)
    image = await unreported_push(member, blob())
    layers = [*image.manifest["layers"], descriptor(foreign, FOREIGN_LAYER)]
    await member.notify(image, manifest=image.manifest | {"layers": layers})
    assert ((await hold.gc())["missing"], await warnings_of_check(hold)) == ([], [])
    await member.upload(foreign)
    assert ((await hold.gc())["deletedBlobs"], await member.used(), await faults(hold)) == (0, 150, [])


async def test_an_index_whose_child_was_never_recorded_is_warned_of(hold):
    member = await hold.member()
    recorded, child = await member.push(blob()), await unreported_push(member, blob())
    entries = [descriptor(image.data, MANIFEST) for image in (recorded, child)]
    answer = await member.notify(Image.of(), manifest={"mediaType": INDEX, "manifests": entries})
    for warnings in (answer.get("warnings", []), await warnings_of_check(hold)):
        assert [child.digest in text for text in warnings] == [True]

    await member.notify(child)
    assert await warnings_of_check(hold) == []


@on_sqlite
async def test_an_index_may_come_before_its_children(hold):
    member = await hold.member()
    child = await unreported_push(member, blob())
    await member.upload(child.data)
    await push_index(member, child)
    await member.notify(child)
    assert ((await hold.gc())["deletedBlobs"], await member.used(), await faults(hold)) == (0, 100, [])


async def test_a_blob_that_poses_as_a_manifest_is_charged(hold, storage):
    member, data = await hold.member(), blob(4 * MIB)
    await member.notify(Image((), b"", digest_of(data)), manifest={})
    await member.upload(data)
    await member.call("releasePending")
    await hold.gc()
    assert await member.used() == sum((await hold.stored()).values()) == 4 * MIB


async def test_a_blob_that_poses_as_a_manifest_and_does_not_fit_is_collected(start_hold):
    hold = await start_hold(quota={"default_limit": "100KB"})
    member, data = await hold.member(), blob(MIB)
    await member.notify(Image((), b"", digest_of(data)), manifest={})
    await member.upload(data)
    await previewed_gc(hold)
    assert (await member.used(), await hold.stored()) == (0, {})


@pytest.mark.parametrize("damaged", [b"", b"x" * 101], ids=["emptied", "grown"])
async def test_a_blob_of_the_wrong_size_is_absent_until_an_upload_replaces_it(hold, storage, bucket, damaged):
    member = await hold.member()
    image = await member.push(blob())
    digest = digest_of(image.layers[0])
    bucket.put(blob_key(digest), damaged)

    assert not await member.exists(digest)
    assert (await refusal(member.notify(image))).error == "BlobUnknown"
    assert (await hold.gc())["missing"] == [digest]
    await member.push(*image.layers, config=image.config)
    assert (await member.can_pull(image), await faults(hold, deep=True)) == (True, [])


@pytest.mark.parametrize("repair", ["upload", "by hand"])
async def test_a_blob_that_fails_a_deep_check_is_absent_until_it_is_repaired(hold, storage, bucket, repair):
    member = await hold.member()
    image = await member.push(blob())
    digest = digest_of(image.layers[0])
    bucket.put(blob_key(digest), blob())

    assert len(await faults(hold, deep=True)) == 1
    assert (await member.exists(digest), len(await faults(hold))) == (False, 1)
    if repair == "upload":
        await member.push(*image.layers, config=image.config)
    else:
        bucket.plant(*image.layers)
        await hold.gc()
    assert (await member.can_pull(image), await faults(hold, deep=True)) == (True, [])


async def test_an_upload_replaces_damage_that_nobody_had_noticed(hold, storage, bucket):
    member = await hold.member()
    image = await member.push(blob())
    bucket.put(blob_key(digest_of(image.layers[0])), blob())
    await member.upload(image.layers[0])
    assert await member.can_pull(image)


async def test_a_blob_that_vanishes_and_comes_back_empty_is_not_served(hold, storage, bucket):
    member = await hold.member()
    image = await member.push(blob())
    digest = digest_of(image.layers[0])
    bucket.remove(blob_key(digest))
    await hold.gc()
    bucket.put(blob_key(digest), b"")
    assert not await member.exists(digest)
    await member.upload(image.layers[0])
    assert (await member.can_pull(image), await faults(hold, deep=True)) == (True, [])


@on_sqlite
async def test_a_damaged_blob_that_nothing_needs_is_collected(hold, bucket):
    digest = await (await hold.member()).upload(blob())
    bucket.put(blob_key(digest), b"")
    await hold.gc()
    assert (await hold.stored(), await faults(hold)) == ({}, [])
