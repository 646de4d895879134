"""The ways in which one S3 store differs from another, beyond what the contract asks of them all."""

import asyncio

import pytest
from aiohttp import web
from yarl import URL

from hold.backends.blob_stores.layout import LAST_DIGEST, blob_key
from hold.backends.blob_stores.s3 import S3Store
from hold.backends.blob_stores.s3_options import S3Options
from hold.base.digest import digest_of
from hold.base.errors import BadRequest, Unavailable
from tests.backends.blob_stores.helpers import (
    MIB,
    NO_DEADLINE,
    finish,
    listed,
    made_up_digests,
    put,
    random_bytes,
    read,
    stage,
)
from tests.support.s3_providers import at

LARGE = random_bytes(11 * MIB)


@at("storj")
@pytest.mark.parametrize("page_size", [1000, 25])
async def test_a_store_that_lists_in_no_order_is_listed_whole(rented, open_rented, page_size):
    digests = sorted([*made_up_digests(30), "sha256:" + "0" * 64, "sha256:" + "f" * 64, LAST_DIGEST])
    for digest in digests:
        rented.server.client.put_object(Bucket=rented.bucket, Key=blob_key(digest), Body=b"x")
    store = await open_rented(rented, list_page_size=page_size)
    assert [blob.digest for blob in await listed(store)] == digests
    assert not await store.lists_in_order()


@pytest.mark.parametrize(
    ("settings", "origin", "region"),
    [
        ({"region": "af-south-1"}, "images.s3.af-south-1.amazonaws.com/docker", "af-south-1"),
        ({"region": "me-south-1", "bucket": "a.b"}, "s3.me-south-1.amazonaws.com/a.b/", "me-south-1"),
        ({"endpoint": "https://s3.il-central-1.amazonaws.com"}, "images.s3.il-central-1.", "il-central-1"),
        ({"endpoint": "https://t3.storage.dev"}, "images.t3.storage.dev/docker", "auto"),
        ({"endpoint": "https://s3.eu-central-003.backblazeb2.com"}, "s3.eu-central-003.", "eu-central-003"),
        ({"endpoint": "https://s3.test", "region": "r"}, "s3.test/images/", "r"),
        (
            {"endpoint": "https://s3.test", "region": "r", "addressing_style": "virtual"},
            "images.s3.test/",
            "r",
        ),
        (
            {"endpoint": "https://t3.storage.dev", "addressing_style": "path"},
            "t3.storage.dev/images/",
            "auto",
        ),
    ],
)
async def test_a_url_names_the_host_and_region_that_the_store_wants(signer, clock, settings, origin, region):
    """Signing a URL sends no request."""
    store = S3Store(
        S3Options(**{"bucket": "images", "access_key": "a", "secret_key": "s"} | settings), signer, clock
    )
    await store.open()
    url = await store.download_url(digest_of(b""), "GET")
    await store.close()
    assert url.startswith(f"https://{origin}")
    assert URL(url).query["X-Amz-Credential"].split("/")[2] == region


@at("amazon", "r2", "b2", "storj")
async def test_a_blob_over_the_stores_copy_limit_is_published(rented, open_rented):
    rented.proxy.copy_limit = 6 * MIB
    store = await open_rented(rented, copy_limit=5 * MIB, part_size=5 * MIB)
    digest = await put(store, LARGE)
    assert await read(store, digest) == LARGE
    assert (rented.stored(), rented.open_multiparts()) == ([(blob_key(digest), len(LARGE))], [])


@at("b2")
async def test_a_copy_limit_that_is_lower_than_expected_is_got_around(rented, open_rented):
    rented.proxy.copy_limit = 2
    store = await open_rented(rented)
    assert await read(store, await put(store, b"data")) == b"data"


def test_no_copy_is_as_large_as_five_decimal_gigabytes_and_a_byte():
    assert S3Options("bucket").copy_limit <= 5 * 10**9


@at("r2")
async def test_unequal_parts_get_the_stores_reason_and_pass_through_the_hold(rented, open_rented):
    pieces = LARGE[: 5 * MIB], LARGE[5 * MIB : -1], LARGE[-1:]
    direct = await open_rented(rented)
    with pytest.raises(BadRequest, match=r"must have the same length.*storage\.pass_through") as caught:
        await direct.assemble(*await stage(direct, *pieces))
    assert caught.value.name == "CompletionFailed"
    upload, parts = await stage(await open_rented(rented, uploads_pass_through=True), *pieces)
    assert await read(direct, await finish(direct, upload, parts)) == LARGE  # with the setting taken back


@pytest.mark.parametrize("cuts", [1, 3])
async def test_a_read_back_that_is_cut_goes_on_where_it_stopped(open_s3, proxy, cuts):
    async def cut(request):
        asked.append(request.headers.get("Range"))
        whole = await proxy.forward(request)
        response = web.StreamResponse(status=whole.status, headers=whole.headers)
        response.content_length = len(whole.body)
        await response.prepare(request)
        await response.write(whole.body[:1000])
        await asyncio.sleep(0.1)  # aiohttp drops what has not been read when a connection breaks.
        request.transport.close()
        return response

    async def note(request):
        asked.append(request.headers.get("Range"))
        return await proxy.forward(request)

    store, asked, data = await open_s3(), [], LARGE[:10_000]
    upload, parts = await stage(store, data)
    proxy.inject(cut, "GetObject", times=cuts)
    proxy.inject(note, "GetObject")
    assert (await store.assemble(upload, parts)).digest == digest_of(data)
    starts = [int((header or "bytes=0-")[6:-1]) for header in asked]
    assert starts == sorted(starts) and 0 < starts[-1] <= 1000 * cuts
    await store.assemble(upload, parts)
    assert len(asked) == cuts + 1


@pytest.mark.parametrize("operation", ["HeadObject", "UploadPart", "CopyObject", "ListObjectsV2"])
async def test_a_store_that_stops_answering_fails_long_before_any_time_out(open_s3, proxy, operation):
    async def stop_answering(request):
        proxy.hang()
        await asyncio.Event().wait()

    hours = dict.fromkeys(("read_timeout", "copy_timeout", "quick_timeout"), 3_600_000)
    store = await open_s3(suspect_after=100, probe_timeout=100, **hours)
    proxy.inject(stop_answering, operation, times=1)
    with pytest.raises(Unavailable, match="does not answer"):
        async with asyncio.timeout(60):
            await put(store, b"data")
            await listed(store)


async def test_a_slow_copy_is_waited_for_while_the_store_answers_others(open_s3, proxy):
    async def slow(request):
        while proxy.calls["HeadBucket"] < asked + 3:
            await asyncio.sleep(0.01)
        return await proxy.forward(request)

    store = await open_s3(suspect_after=20, attempts=1)
    upload, parts = await stage(store, b"data")
    asked = proxy.calls["HeadBucket"]
    proxy.inject(slow, "CopyObject", times=1)
    assert await read(store, await finish(store, upload, parts)) == b"data"


async def test_a_slow_copy_outlives_a_moment_in_which_new_connections_are_dropped(open_s3, proxy):
    now, answered, dropped_at = asyncio.get_running_loop().time, asyncio.Event(), []

    async def drop_at_first(request):
        dropped_at.append(now())
        if now() < dropped_at[0] + 0.25:
            request.transport.abort()
        else:
            answered.set()
        return web.Response()

    async def slow(request):
        proxy.inject(drop_at_first, "HeadBucket")
        await answered.wait()
        return await proxy.forward(request)

    store = await open_s3(suspect_after=20, probe_timeout=500, attempts=1)
    upload, parts = await stage(store, b"data")
    proxy.inject(slow, "CopyObject", times=1)
    assert await read(store, await finish(store, upload, parts)) == b"data"


async def test_a_store_that_falls_silent_within_a_body_fails_long_before_any_time_out(open_s3, s3, proxy):
    async def fall_silent(request):
        response = web.StreamResponse(headers={"Content-Length": "4", "ETag": '"x"'})
        await response.prepare(request)
        await response.write(b"da")
        proxy.hang()
        await done.wait()
        return response

    done, digest = asyncio.Event(), await put(s3, b"data")
    store = await open_s3(suspect_after=100, probe_timeout=100, quick_timeout=3_600_000)
    proxy.inject(fall_silent, "GetObject", times=1)
    with pytest.raises(Unavailable, match="does not answer"):
        async with asyncio.timeout(20):
            await read(store, digest)
    done.set()


async def test_listing_all_the_parts_of_an_upload_may_take_longer_than_a_quick_request(open_s3, s3, proxy):
    async def slow(request):
        await asyncio.sleep(0.2)
        return await proxy.forward(request)

    upload, _ = await stage(s3, b"data")
    proxy.inject(slow, "ListParts")
    assert len(await (await open_s3(quick_timeout=50)).list_parts(upload)) == 1


def test_the_default_waits_for_a_silent_store_add_up_to_under_fifteen_seconds():
    options = S3Options("bucket")
    assert options.suspect_after + 2 * options.probe_timeout < 15_000


@at("minio")
async def test_a_sweep_leaves_the_uploads_of_another_bucket(rented, open_rented):
    other = await open_rented(rented, bucket=rented.server.new_bucket())
    upload, parts = await stage(other, b"data")
    assert await (await open_rented(rented)).sweep_uploads(NO_DEADLINE, frozenset(), dry_run=False) == 0
    assert await finish(other, upload, parts) == digest_of(b"data")
