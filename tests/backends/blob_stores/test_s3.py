"""Uploads, URLs and faults on S3."""

import asyncio
import subprocess
import sys
import traceback

import pytest
from aiohttp import web
from yarl import URL

from hold.backends.blob_stores.layout import MARKER, UPLOADS, blob_key
from hold.base.digest import digest_of
from hold.base.errors import BadRequest, SetupError, Unavailable
from tests.backends.blob_stores.helpers import (
    MIB,
    NO_DEADLINE,
    chunks,
    finish,
    listed,
    put,
    random_bytes,
    read,
    stage,
)
from tests.support.needs import free_port

LARGE = random_bytes(11 * MIB)


def open_multiparts(server, bucket):
    return [
        upload["Key"] for upload in server.client.list_multipart_uploads(Bucket=bucket).get("Uploads", [])
    ]


async def test_clients_use_urls_signed_for_the_public_endpoint(open_s3, s3_server, http):
    store = await open_s3(public_endpoint=s3_server.endpoint)
    upload, _ = await stage(store)
    part_url = await store.part_url(upload, 1)
    assert part_url.startswith(s3_server.endpoint + "/")
    async with http.put(URL(part_url, encoded=True), data=b"0123456789") as reply:
        blob = await store.assemble(upload, [(1, reply.headers["ETag"])])
    async with http.put(URL(part_url, encoded=True), data=b"too late") as reply:
        assert reply.status == 404
    await store.publish(upload, blob)
    get, head = [URL(await store.download_url(blob.digest, m), encoded=True) for m in ("GET", "HEAD")]
    assert get.query["X-Amz-Expires"] == "900"
    async with http.get(get, headers={"Range": "bytes=2-4"}) as reply:
        assert (reply.status, await reply.read()) == (206, b"234")
    async with http.head(head) as reply:
        assert (reply.status, reply.content_length) == (200, 10)
    async with http.get(head) as reply:
        assert reply.status == 403


@pytest.mark.parametrize(
    ("zone", "origin"), [("cdn.test", "https://cdn.test"), ("http://cdn.test:81/", "http://cdn.test:81")]
)
async def test_the_pull_zone_is_swapped_into_downloads_after_signing(open_s3, proxy, http, zone, origin):
    store = await open_s3(pull_zone=zone)
    url = await store.download_url(await put(store, b"cached"), "GET")
    assert url.startswith(origin + "/")
    async with http.get(URL(url.replace(origin, proxy.endpoint), encoded=True)) as reply:
        assert await reply.read() == b"cached"
    assert (await store.part_url((await stage(store))[0], 1)).startswith(proxy.endpoint)


async def test_a_blob_over_the_copy_limit_is_copied_in_parts(open_s3, proxy, s3_server, bucket):
    store = await open_s3(copy_limit=5 * MIB)
    digest = await put(store, LARGE)
    assert (proxy.calls["UploadPartCopy"], proxy.calls["CopyObject"]) == (3, 0)
    assert await read(store, digest) == LARGE
    assert s3_server.keys(bucket) == [blob_key(digest)]


async def test_a_failed_or_killed_copy_leaves_no_multipart_upload(open_s3, proxy, s3_server, bucket):
    store = await open_s3(copy_limit=5 * MIB)
    upload, parts = await stage(store, LARGE)
    blob = await store.assemble(upload, parts)
    proxy.fail(403, "AccessDenied", "UploadPartCopy", times=1)
    with pytest.raises(Unavailable):
        await store.publish(upload, blob)
    assert open_multiparts(s3_server, bucket) == []
    proxy.hang("UploadPartCopy")
    publishing = asyncio.create_task(store.publish(upload, blob))
    await proxy.hanging.wait()
    publishing.cancel()
    assert open_multiparts(s3_server, bucket) == [blob_key(blob.digest)]
    assert await store.sweep_uploads(NO_DEADLINE, frozenset(), dry_run=False) == 1
    assert open_multiparts(s3_server, bucket) == s3_server.keys(bucket) == []


@pytest.mark.parametrize("copy_limit", [5 * MIB, 20 * MIB])
async def test_staged_bytes_that_changed_after_hashing_are_not_published(
    open_s3, s3_server, bucket, copy_limit
):
    store = await open_s3(copy_limit=copy_limit)
    upload, parts = await stage(store, LARGE)
    blob = await store.assemble(upload, parts)
    s3_server.client.put_object(Bucket=bucket, Key=f"{UPLOADS}{upload.id}/data", Body=LARGE[::-1])
    with pytest.raises(Unavailable, match="was replaced"):
        await store.publish(upload, blob)
    assert await store.size(blob.digest) is None


async def test_a_copy_that_is_acknowledged_and_not_made_is_a_fault(s3, proxy):
    async def pretend(request):
        return web.Response()

    upload, parts = await stage(s3, b"data")
    proxy.inject(pretend, "CopyObject")
    with pytest.raises(Unavailable):
        await s3.publish(upload, await s3.assemble(upload, parts))


async def test_small_parts_get_a_named_error_and_are_kept(s3):
    upload, parts = await stage(s3, b"small", b"last")
    with pytest.raises(BadRequest, match="5 MiB") as caught:
        await s3.assemble(upload, parts)
    assert caught.value.name == "CompletionFailed"
    assert len(await s3.list_parts(upload)) == 2


async def test_a_store_that_demands_md5_and_rejects_newer_checksums(s3, proxy):
    proxy.demand_md5 = True
    await s3.write_note(MARKER, "text")
    digests = [await put(s3, b"data"), await put(s3)]
    assert await read(s3, digests[0]) == b"data"
    assert (await s3.delete(digests, NO_DEADLINE)).deleted == digests


@pytest.mark.parametrize("fault", ["throttle", "lose_reply"])
async def test_each_step_of_an_upload_is_retried(s3, proxy, fault):
    operations = ["UploadPart", "ListParts", "CompleteMultipartUpload", "GetObject", "CopyObject"]
    for operation in operations:
        getattr(proxy, fault)(operation, times=2)
    data = LARGE[: 2 * MIB]
    assert await read(s3, await put(s3, data)) == data
    assert all(proxy.calls[operation] >= 3 for operation in operations)


async def test_a_copy_may_be_silent_for_longer_than_other_requests(open_s3, s3, proxy):
    async def slow(request):
        await asyncio.sleep(1.5)
        return await proxy.forward(request)

    upload, parts = await stage(s3, b"data")
    blob = await s3.assemble(upload, parts)
    proxy.inject(slow, "CopyObject", times=1)
    await (await open_s3(read_timeout=1000, attempts=1)).publish(upload, blob)
    assert await read(s3, blob.digest) == b"data"


async def test_a_body_that_ends_early_is_never_taken_for_the_blob(s3, proxy):
    async def cut(request):
        response = web.StreamResponse(headers={"Content-Length": "4", "ETag": '"x"'})
        await response.prepare(request)
        await response.write(b"da")
        request.transport.close()
        return response

    upload, parts = await stage(s3, b"data")
    proxy.inject(cut, "GetObject", times=1)
    with pytest.raises(Unavailable):
        await s3.assemble(upload, parts)
    assert await finish(s3, upload, parts) == digest_of(b"data")


@pytest.mark.parametrize("fault", ["outage", "no bucket", "wrong key", "no server"])
async def test_a_fault_is_never_absence_and_tells_no_secret(open_s3, s3, proxy, s3_server, bucket, fault):
    digest = await put(s3, b"kept")
    upload, parts = await stage(s3, b"staged")
    store = s3
    if fault == "outage":
        proxy.outage()
    elif fault == "no bucket":
        s3_server.delete_bucket(bucket)
    elif fault == "wrong key":
        store = await open_s3(secret_key="wrong")
    else:
        store = await open_s3(endpoint=f"http://127.0.0.1:{free_port()}")
    for work in (
        lambda: store.size(digest),
        lambda: read(store, digest),
        lambda: listed(store),
        lambda: store.read_note(MARKER),
        lambda: store.write_note(MARKER, "text"),
        lambda: store.begin_upload("ab"),
        lambda: store.write_part(upload, 1, chunks(b"x")),
        lambda: store.list_parts(upload),
        lambda: store.assemble(upload, parts),
        lambda: store.discard(upload),
        lambda: store.sweep_uploads(NO_DEADLINE, frozenset(), dry_run=False),
    ):
        with pytest.raises(Unavailable) as caught:
            await work()
        told = "".join(traceback.format_exception(caught.value))
        assert not any(word in told for word in ("127.0.0.1", "Signature=", s3_server.access_key))
    assert list((await store.delete([digest], NO_DEADLINE)).failed) == [digest]
    if fault != "no bucket":
        proxy.heal()
        assert await read(s3, digest) == b"kept"
        assert await finish(s3, upload, parts) == digest_of(b"staged")


async def test_a_sweep_pages_and_leaves_other_multipart_uploads(open_s3, s3_server, bucket):
    store = await open_s3(list_page_size=2)
    s3_server.client.create_multipart_upload(Bucket=bucket, Key="backups/large")
    for _ in range(5):
        await stage(store, b"part")
    assert await store.sweep_uploads(NO_DEADLINE, frozenset(), dry_run=False) == 5
    assert open_multiparts(s3_server, bucket) == ["backups/large"]


async def test_keys_come_from_the_environment_when_none_are_given(open_s3, s3_server, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3_server.access_key)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", s3_server.secret_key)
    store = await open_s3(access_key=None, secret_key=None, region=None)
    assert await put(store, b"data") == digest_of(b"data")


async def test_a_bad_endpoint_names_the_setting(open_s3):
    with pytest.raises(SetupError, match=r"storage\.endpoint"):
        await open_s3(endpoint="not a url")


def test_the_disk_store_does_not_import_the_sdk():
    code = "import sys; from hold.backends.blob_stores import disk, s3_options; sys.exit('botocore' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
