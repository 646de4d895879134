import os

from hold.backends.blob_stores.layout import blob_key
from hold.base.clock import MINUTE, format_instant
from hold.base.digest import digest_of
from tests.support.callers import LAYER_TYPE, Image, descriptor, refusal
from tests.support.engines import on_sqlite
from tests.support.xrpc import KB, decode_frame, outcome, push_index, unchanged, values


def look_up(user, reference, repository="app"):
    return user.call("getManifest", userDid=user.did, repository=repository, reference=reference)


def add_layer(user, manifest, data):
    return user.call("createLayerRecord", **descriptor(data), manifest=user.uri(manifest), userDid=user.did)


def put_in_storage(hold, data):
    path = hold.settings.blob_dir / blob_key(digest_of(data))
    path.parent.mkdir(parents=True)
    path.write_bytes(data)


async def test_a_push_writes_one_record_for_each_distinct_layer_and_a_repeat_none(hold):
    user, image = await hold.member(), Image.of(b"twice", b"once", b"twice")
    await user.upload_missing(image)
    answer = {"success": True, "operation": "push", "statsUpdated": True, "postCreated": False}
    assert await user.notify(image, tag="v1") == answer | {"layersCreated": 2}

    shared = {
        "$type": "io.atcr.hold.layer",
        "manifest": user.uri(image.digest),
        "userDid": user.did,
        "createdAt": format_instant(hold.clock.now()),
    }
    layers = (await user.call("getLayersForManifest", manifest=user.uri(image.digest)))["layers"]
    assert layers == [descriptor(b"twice") | shared, descriptor(b"once") | shared]
    before = await hold.records("layer"), await hold.records("manifest")
    hold.clock.advance(MINUTE)
    assert await user.notify(image, tag="v2") == answer | {"layersCreated": 0}
    assert (await hold.records("layer"), await hold.records("manifest")) == before
    assert await hold.app.db.value("SELECT renewed_at FROM manifests") == hold.clock.now()
    assert await user.used() == 9


async def test_layer_records_go_with_a_manifests_last_repository(hold):
    user = await hold.member()
    image = await user.push(b"layer", repository="a")
    for repository in ("b", "team/c"):
        assert (await user.notify(image, repository))["layersCreated"] == 0
    assert sorted(record["repository"] for record in await values(hold, "manifest")) == ["a", "b", "team/c"]

    async with unchanged(hold):
        assert (await user.delete(image, repository="other"))["manifestsDeleted"] == 0
    assert await user.delete(image, repository="a") == {"deleted": 0, "manifestsDeleted": 1, "freed": 0}
    assert await user.used() == 5
    purged = await user.call("purgeManifest", manifestUri=user.uri(image.digest))
    assert purged == {"deleted": 1, "manifestsDeleted": 2, "freed": 5}
    assert await hold.records("layer") == await hold.records("manifest") == []
    async with unchanged(hold):
        assert (await user.delete(image))["deleted"] == 0


async def test_a_child_stays_while_one_of_its_owners_indexes_names_it(hold):
    user, other = await hold.member(), await hold.member()
    only, shared = await user.push(b"1"), await user.push(b"22")
    tagged = await user.push(b"4444", tag="keep", direct=True)
    first, second = await push_index(user, only, shared, tagged), await push_index(user, shared)
    await push_index(other, only)

    async with unchanged(hold):
        assert (await user.delete(shared))["keptBy"] == sorted([first.digest, second.digest])
    assert await user.delete(first, children=True) == {"deleted": 1, "manifestsDeleted": 2, "freed": 1}
    assert (await user.delete(second))["manifestsDeleted"] == 1
    assert await user.used() == 6
    assert (await user.delete(shared))["freed"] == 2


async def test_indexes_nest_but_cannot_name_each_other(hold):
    user = await hold.member()
    image = await user.push(b"layer")
    inner = await push_index(user, image)
    outer = await push_index(user, inner)
    async with unchanged(hold):
        for closing in (inner, image):
            assert await outcome(push_index(user, outer, digest=closing.digest)) == (400, "InvalidManifest")
    assert await user.delete(outer, children=True) == {"deleted": 1, "manifestsDeleted": 3, "freed": 5}


@on_sqlite
async def test_the_zero_values_of_a_go_client_are_accepted(hold):
    user = await hold.member()
    empty = {"mediaType": "", "config": {"digest": "", "size": 0}, "layers": None, "manifests": None}
    child = descriptor(b"child") | {"platform": None}
    index = Image.of()
    await user.notify(
        index, manifest=empty | {"manifests": [child]}, tag="", operation="", unknown={"a": 1.5}
    )
    assert (await look_up(user, index.digest))["children"] == [child["digest"]]
    pull = await user.notify(index, manifest=empty, manifestDigest="", operation="pull")
    assert pull["statsUpdated"]


async def test_a_direct_tag_names_one_manifest_in_each_repository(hold):
    user = await hold.member()
    old = await user.push(b"old", tag="latest", direct=True)
    await user.notify(old, tag="v1", direct=True)
    await user.notify(old, "other", tag="latest", direct=True)
    new = await user.push(b"new", tag="latest", direct=True)

    assert (await look_up(user, "latest"))["digest"] == new.digest
    assert (await look_up(user, "latest", "other"))["digest"] == old.digest
    listed = (await user.call("listManifests", repository="app"))["manifests"]
    assert {each["digest"]: each["tags"] for each in listed} == {old.digest: ["v1"], new.digest: ["latest"]}
    async with unchanged(hold):
        assert await outcome(user.notify(Image.of(b"absent"), tag="latest", direct=True)) == (
            400,
            "BlobUnknown",
        )
    await user.delete(new)
    assert await outcome(look_up(user, "latest")) == (404, "ManifestNotFound")


@on_sqlite
async def test_a_foreign_layer_is_charged_only_when_it_is_stored(hold):
    user, image = await hold.member(), Image.of(b"own")
    await user.upload_missing(image)
    foreign = [
        descriptor(b"windows", "application/vnd.docker.image.rootfs.foreign.diff.tar.gzip"),
        descriptor(b"licensed", "application/vnd.oci.image.layer.nondistributable.v1.tar"),
        descriptor(b"linked") | {"urls": ["https://layers.test/linked"]},
    ]
    manifest = image.manifest | {"layers": [*foreign, descriptor(b"own")]}
    assert (await user.notify(image, manifest=manifest))["layersCreated"] == 1
    assert await user.used() == len(b"own")
    await user.upload(b"windows")
    assert await user.used() == len(b"own" + b"windows")


@on_sqlite
async def test_an_absent_layer_or_config_is_named_and_storage_is_asked_first(hold):
    user, image = await hold.member(), Image.of(b"layer", config=b"config")
    for data in (b"layer", b"config"):
        refused = await refusal(user.notify(image))
        assert (refused.kind, refused.body["digest"]) == ((400, "BlobUnknown"), digest_of(data))
        put_in_storage(hold, data)
    assert (await user.notify(image))["layersCreated"] == 1


async def test_configs_and_manifest_blobs_are_free_up_to_64_kib_and_survive_gc(hold):
    user = await hold.member()
    await user.push(config=os.urandom(64 * KB))
    assert await user.used() == 0
    await user.push(config=os.urandom(64 * KB + 1))
    assert await user.used() == 64 * KB + 1
    for size, charge in [(KB, 0), (70 * KB, 70 * KB)]:
        before, image = await user.used(), Image((), b"{}", await user.upload(os.urandom(size)))
        await user.upload_missing(image)
        await user.notify(image)
        assert await user.used() - before == charge
    assert sorted(record["size"] for record in await values(hold, "layer")) == [64 * KB + 1, 70 * KB]
    assert (await hold.gc())["deletedBlobs"] == 0


async def test_configs_past_the_free_cap_are_charged_until_there_is_room_again(start_hold):
    hold = await start_hold(quota={"free_metadata": "2KB"})
    user = await hold.member()
    first, second = [await user.push(config=os.urandom(KB)) for _ in range(2)]
    sharing = await user.push(b"x", config=second.config)
    assert await user.used() == 1
    await user.push(config=os.urandom(KB))
    assert await user.used() == 1 + KB
    for image in (first, sharing):
        await user.delete(image)
    await user.push(config=os.urandom(KB))
    assert await user.used() == KB


async def test_a_manifest_can_be_recorded_layer_by_layer(hold):
    user, image = await hold.member(), Image.of(b"one", b"three")
    await user.upload_missing(image)
    created = await add_layer(user, image.digest, b"one")
    [listed] = await hold.records("layer")
    assert created == {"uri": listed["uri"], "cid": listed["cid"]}
    assert (listed["value"]["mediaType"], await user.used()) == (LAYER_TYPE, 3)
    async with unchanged(hold):
        assert await add_layer(user, image.digest, b"one") == created
        assert await outcome(add_layer(user, image.digest, b"absent")) == (400, "BlobUnknown")

    assert (await user.notify(image))["layersCreated"] == 1
    assert (await user.delete(image, repository="app"))["deleted"] == 2
    assert await user.used() == 0


async def test_a_manifest_of_500_layers_is_recorded_and_deleted(hold):
    user, image = await hold.member(), Image.of(*(b"layer %03d" % number for number in range(500)))
    for data in image.blobs.values():
        put_in_storage(hold, data)
    assert (await user.notify(image))["layersCreated"] == 500
    assert await user.used() == 500 * 9
    assert (await user.delete(image))["deleted"] == 500
    assert [len(decode_frame(frame)[1]["ops"]) for frame in (await hold.frames())[4:]] == [
        200,
        200,
        102,
        200,
        200,
        101,
    ]
