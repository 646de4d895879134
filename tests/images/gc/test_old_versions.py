"""GC on a versioned bucket, in a real MinIO."""

import os

import pytest

from hold.backends.blob_stores.layout import ALL_BLOBS, UPLOADS, blob_key
from hold.base.digest import digest_of
from hold.ops.doctor import diagnose
from tests.images.gc.helpers import Gate, previewed_gc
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
