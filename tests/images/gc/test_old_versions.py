"""GC on a versioned bucket, in a real MinIO."""

import os
import re

import pytest

from hold.backends.blob_stores.layout import ALL_BLOBS, UPLOADS, blob_key
from hold.base.digest import digest_of
from hold.ops.doctor import diagnose
from tests.images.gc.helpers import Gate, as_if_restored, previewed_gc
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.registry import Registry
from tests.support.s3_providers import at
from tests.support.s3_proxy import error

pytestmark = [on_sqlite, at("minio")]

LAYER = os.urandom(6000)
KEY = blob_key(digest_of(LAYER))


@pytest.fixture
async def hold(rented, start_hold):
    rented.server.set_versioning(rented.bucket)
    hold = await start_hold(storage=rented.settings)
    assert (await hold.app.ownership.renew()).may_delete
    yield hold
    await hold.stop()


def stored(rented):
    return sorted(size for key, size in rented.stored() if key.startswith((ALL_BLOBS, UPLOADS)))


def old_versions(report):
    return [(each["blobs"], each["bytes"]) for each in report["kept"] if each["reason"] == "old-version"]


def write(rented, key, data):
    rented.server.client.put_object(Bucket=rented.bucket, Key=key, Body=data)


def hide(rented, key):
    rented.server.client.delete_object(Bucket=rented.bucket, Key=key)


async def versions_line(hold):
    return next(each for each in await diagnose(hold.settings, hold.clock) if each.name == "storage versions")


def deny_deleting_versions(proxy):
    async def deny(request):
        if "VersionId" in await request.text():
            return error(403, "AccessDenied", "Access Denied")
        return await proxy.forward(request)

    proxy.inject(deny, "DeleteObjects")


async def test_a_deleted_blob_leaves_no_version_and_no_marker(hold, rented):
    await hold.operator.upload(LAYER)
    assert stored(rented) == [6000]
    assert (await previewed_gc(hold))["reclaimedBytes"] == 6000
    left = rented.server.client.list_object_versions(Bucket=rented.bucket, Prefix=ALL_BLOBS)
    assert not (left.get("Versions") or left.get("DeleteMarkers") or stored(rented))


async def test_what_an_earlier_release_left_is_freed_and_other_keys_are_left(hold, rented):
    for key in (KEY, f"{UPLOADS}ab/data", "backups/old", f"{ALL_BLOBS}README"):
        write(rented, key, LAYER)
        hide(rented, key)
    assert (await previewed_gc(hold))["reclaimedBytes"] == 12_000
    assert {"backups/old", f"{ALL_BLOBS}README"} == {key for key, size in rented.stored() if size == 6000}


async def test_a_blob_from_before_the_versioning_is_freed(hold, rented):
    rented.server.set_versioning(rented.bucket, "Suspended")
    await hold.operator.upload(LAYER)
    rented.server.set_versioning(rented.bucket)
    assert (await hold.gc())["reclaimedBytes"] == 6000
    assert stored(rented) == []


@pytest.mark.parametrize("harm", [hide, lambda rented, key: write(rented, key, bytes(6000))])
@pytest.mark.parametrize("in_trash", [False, True])
async def test_the_only_good_copy_of_a_needed_blob_stays(hold, rented, harm, in_trash):
    image = await hold.operator.push(LAYER, direct=True)
    if in_trash:
        await hold.operator.call("takeDown", manifest=hold.operator.uri(image.digest), reason="test")
    [good] = rented.server.client.list_object_versions(Bucket=rented.bucket, Prefix=KEY)["Versions"]
    harm(rented, KEY)
    assert old_versions(await hold.gc(graceSeconds=3600)) == [(1, 6000)]
    found = rented.server.client.get_object(Bucket=rented.bucket, Key=KEY, VersionId=good["VersionId"])
    assert found["Body"].read() == LAYER


async def test_a_blob_that_is_pushed_again_during_the_sweep_stays(hold, rented):
    write(rented, KEY, LAYER)
    hide(rented, KEY)
    listed = Gate(hold.app.store._versions, "_erase")
    run = await listed.stop(hold.gc())
    image = await hold.operator.push(LAYER)
    listed.open()
    await run
    assert await hold.operator.can_pull(image) and stored(rented) == [40, 6000]


@pytest.mark.parametrize("doubt", ["a record names it", "a PDS is down", "no PDS is read"])
async def test_a_hidden_blob_stays_if_a_restored_database_may_not_know_its_image(
    hold, rented, user, pds, doubt
):
    image = Image.of(LAYER)
    write(rented, blob_key(digest_of(image.config)), image.config)
    write(rented, KEY, LAYER)
    hide(rented, KEY)
    pds.put(user, image)
    await as_if_restored(hold)
    if doubt == "a PDS is down":
        pds.fail(status=400)
    elif doubt == "no PDS is read":
        await hold.operator.call("reconcileUser", userDid=user.did)
    report = await previewed_gc(hold, graceSeconds=3600, reconcile=doubt != "no PDS is read")
    assert old_versions(report) == [(1, 6000)] and stored(rented) == [40, 6000]

    pds.heal()
    pds.delete(user, image)
    assert (await previewed_gc(hold, graceSeconds=3600))["reclaimedBytes"] == 6000


@pytest.mark.parametrize("step", ["_record", "_complete_manifests"])
async def test_a_new_upload_that_is_not_yet_listed_as_the_latest_stays(hold, rented, step):
    """SeaweedFS writes a version first, and only then notes that it is the latest."""
    stored_now = Gate(hold.app.uploads, step)
    upload = await stored_now.stop(hold.operator.upload(LAYER))
    latest = re.compile(rb"(/data</Key>(?:(?!<Key>).)*<IsLatest>)true")
    rented.proxy.rewrite(lambda body: latest.sub(rb"\1false", body), "ListObjectVersions")
    await hold.gc(graceSeconds=3600)
    stored_now.open()
    assert await hold.operator.download(await upload) == LAYER


async def test_a_deletion_is_recorded_though_the_store_will_not_say_whether_it_keeps_versions(hold, rented):
    await hold.restart(storage={"keep_versions": True})
    await hold.operator.upload(LAYER)
    rented.proxy.fail(500, "InternalError", "GetBucketVersioning")
    report = await hold.gc()
    assert (report["deletedBlobs"], report["reclaimedBytes"]) == (1, 0)


async def test_versions_that_are_kept_on_purpose_are_not_reported_as_freed(hold, rented):
    await hold.restart(storage={"keep_versions": True})
    await hold.operator.upload(LAYER)
    report = await previewed_gc(hold)
    assert (report["deletedBlobs"], report["reclaimedBytes"], report["errors"]) == (1, 0, [])
    assert old_versions(report) == [(1, 6000)] and stored(rented) == [6000]
    assert (await versions_line(hold)).status == "ok"


@pytest.mark.parametrize("lacking", ["listing", "deleting"])
async def test_a_missing_right_is_reported_with_its_cure(hold, rented, lacking):
    await hold.operator.upload(LAYER)
    if lacking == "listing":
        rented.proxy.fail(403, "AccessDenied", "ListObjectVersions")
    else:
        deny_deleting_versions(rented.proxy)
    report = await hold.gc()
    assert (report["deletedBlobs"], report["reclaimedBytes"], old_versions(report)) == (1, 0, [(1, 6000)])
    assert "s3:DeleteObjectVersion" in report["errors"][0]
    line = await versions_line(hold)
    assert line.status == "failed" and "s3:ListBucketVersions" in line.fix
    assert await hold.operator.download(await hold.operator.upload(b"new")) == b"new"

    rented.proxy.heal()
    assert (await hold.gc())["reclaimedBytes"] >= 6000
    assert stored(rented) == []


async def test_a_locked_version_is_reported(rented, start_hold):
    bucket = rented.server.new_bucket(ObjectLockEnabledForBucket=True)
    rule = {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}}
    lock = {"ObjectLockEnabled": "Enabled", "Rule": rule}
    rented.server.client.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=lock)
    hold = await start_hold(storage=rented.settings | {"bucket": bucket})
    await (await Registry.of(hold.operator, "app")).upload(LAYER)
    report = await hold.gc()
    assert (report["deletedBlobs"], report["reclaimedBytes"]) == (1, 0)
    assert "Object Lock" in report["errors"][0] and "Object Lock" in (await versions_line(hold)).fix
    await hold.stop()
