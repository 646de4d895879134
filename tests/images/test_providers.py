"""A whole hold on each provider of S3, with only the endpoint, the bucket and the keys set."""

import json
import os
import re

import pytest

from hold.backends.blob_stores.layout import ALL_BLOBS, UPLOADS, blob_key
from hold.base.digest import digest_of
from hold.base.errors import Unavailable
from hold.ops.doctor import diagnose
from tests.images.gc.helpers import previewed_gc
from tests.ops.helpers import faults
from tests.support.callers import refusal
from tests.support.engines import on_sqlite
from tests.support.needs import ROOT
from tests.support.registry import Registry
from tests.support.s3_providers import at
from tests.support.xrpc import KB, MB, start_upload

pytestmark = on_sqlite

MANUAL = ROOT / "docs/storage.md"
WARNINGS = {"r2": {"storage parts"}, "storj": {"storage order"}}


@pytest.fixture
async def hold(rented, start_hold):
    hold = await start_hold(storage=rented.settings)
    yield hold
    await hold.stop()


def blob_bytes(rented):
    return sum(size for key, size in rented.stored() if key.startswith((ALL_BLOBS, UPLOADS)))


async def upload_in_parts(user, *pieces):
    upload_id, digest = await start_upload(user, "uploads/temp-1"), digest_of(b"".join(pieces))
    parts = [await user.put_part(upload_id, number, piece) for number, piece in enumerate(pieces, 1)]
    return (await user.call("completeUpload", uploadId=upload_id, digest=digest, parts=parts))["digest"]


async def test_images_are_pushed_pulled_collected_and_checked(hold, rented, provider):
    user, app = await hold.member(), await Registry.of(hold.operator, "app")
    doomed, kept = await user.push(os.urandom(3000)), await user.push(os.urandom(2000))
    through_v2 = await app.push(os.urandom(4000), tag="v1")
    assert await user.can_pull(doomed)
    before = blob_bytes(rented)
    assert before == sum((await hold.stored()).values())

    await user.delete(doomed)
    report = await previewed_gc(hold)

    assert (report["errors"], report["reclaimedBytes"]) == ([], 3040)
    assert blob_bytes(rented) == before - 3040 and rented.open_multiparts() == []
    assert await user.can_pull(kept) and await app.serves(through_v2, "v1")
    assert await faults(hold) == []
    troubles = {
        each.name: each.status for each in await diagnose(hold.settings, hold.clock) if each.status != "ok"
    }
    assert troubles == dict.fromkeys({"tls", *WARNINGS.get(provider[0], ())}, "warning")
    assert blob_bytes(rented) == before - 3040


@at("storj")
async def test_a_bucket_with_blobs_and_no_marker_takes_uploads(rented, start_hold):
    for number in range(30):
        data = b"%d" % number
        rented.server.client.put_object(Bucket=rented.bucket, Key=blob_key(digest_of(data)), Body=data)
    hold = await start_hold(storage=rented.settings)
    assert await hold.operator.download(await hold.operator.upload(b"new")) == b"new"
    await hold.stop()


@at("r2")
async def test_unequal_parts_are_refused_with_the_reason_until_uploads_pass_through(hold, rented):
    pieces = os.urandom(5 * MB), os.urandom(5 * MB + 1), b"end"
    refused = await refusal(upload_in_parts(hold.operator, *pieces))
    assert refused.kind == (400, "CompletionFailed") and "same length" in refused.message

    await hold.restart(storage={"pass_through": "uploads"})
    digest = await upload_in_parts(hold.operator, *pieces)

    assert (await hold.operator.blob_url(digest)).startswith(rented.proxy.endpoint)
    assert await hold.operator.download(digest) == b"".join(pieces)


@at("seaweedfs")
async def test_a_parts_url_costs_the_same_however_many_parts_came_before(hold, rented):
    user = await hold.member()
    upload_id = await start_upload(user, "uploads/temp-1")
    costs = []
    for number in range(1, 61):
        before = rented.proxy.bytes_out
        await user.put_part(upload_id, number, b"x")
        costs.append(rented.proxy.bytes_out - before)
    assert costs[59] <= costs[29]
    assert (await user.quota())["pending"] == 59


COSTS = re.findall(
    r"^\| 20 ([KM])iB \| (.*?) \| (\d+) \| (\d+) \| (.*?)x \| (.*?)x \|$", MANUAL.read_text(), re.MULTILINE
)


@at("minio")
@pytest.mark.parametrize("row", range(5))
async def test_a_layer_costs_what_the_manual_says(rented, start_hold, row):
    unit, way, *expected = COSTS[row]
    if "versioned" in way:
        rented.server.set_versioning(rented.bucket)
    hold = await start_hold(storage=rented.settings | {"pass_through": "pass_through" in way})
    app, proxy = await Registry.of(hold.operator, "app"), rented.proxy
    await hold.operator.upload(b"The first upload also writes the marker.")
    data = os.urandom(20 * (MB if unit == "M" else KB))
    proxy.calls.clear()
    proxy.bytes_in = proxy.bytes_out = 0

    if "/v2/" in way:
        assert not await app.has_blob(digest_of(data))
        await app.upload(data)
    else:
        assert not await hold.operator.exists(digest_of(data))
        await upload_in_parts(hold.operator, data[: 10 * MB], data[10 * MB :])

    reads = sum(count for name, count in proxy.calls.items() if name.startswith(("Get", "Head")))
    shares = [f"{size / len(data):.1f}" for size in (proxy.bytes_in, proxy.bytes_out)]
    assert [str(proxy.calls.total()), str(reads), *shares] == expected, proxy.calls
    await hold.stop()


@at("minio")
@pytest.mark.parametrize("is_versioned", [False, True])
async def test_the_manuals_policy_is_enough(rented, start_hold, monkeypatch, is_versioned):
    policy = json.loads(
        re.search(r"```json\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1].replace("my-hold", rented.bucket)
    )
    if is_versioned:
        rented.server.set_versioning(rented.bucket)
    else:
        for statement in policy["Statement"]:
            statement["Action"] = [action for action in statement["Action"] if "Version" not in action]
    for name, value in rented.server.keys_limited_to(policy).items():
        monkeypatch.setenv(name, value)
    hold = await start_hold(storage={"endpoint": rented.proxy.endpoint, "bucket": rented.bucket})
    await hold.operator.upload(b"unused")
    report = await hold.gc()
    assert (report["errors"], report["reclaimedBytes"], blob_bytes(rented)) == ([], 6, 0)
    assert [each.name for each in await diagnose(hold.settings, hold.clock) if each.status != "ok"] == ["tls"]
    with pytest.raises(Unavailable, match="AccessDenied"):
        await hold.app.store.write_note("elsewhere", "text")
    await hold.stop()
