import asyncio
import os
from urllib.parse import urlsplit

import pytest

from hold.base.clock import HOUR, MINUTE
from hold.base.digest import digest_of
from hold.base.errors import Unavailable
from hold.records.blob_lifetime import open_uploads
from tests.images.gc.helpers import Gate
from tests.support.callers import refusal
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.xrpc import KB, MB, TIERS, http_error, outcome, raw_request, start_upload, unchanged


def send_part(user, upload_id, number, data, verb="PUT"):
    headers = {"X-Upload-Id": upload_id, "X-Part-Number": str(number)}
    return user.send("uploadPart", data=data, headers=headers, verb=verb)


def complete(user, upload_id, data, parts):
    return user.call("completeUpload", uploadId=upload_id, digest=digest_of(data), parts=parts)


async def pending(user):
    return (await user.quota())["pending"]


async def stream(chunk, count):
    for _ in range(count):
        yield chunk


async def test_parts_arrive_by_either_route_in_any_order_and_spelling(hold, storage):
    user = await hold.member()
    first, second, last = os.urandom(5 * MB), os.urandom(5 * MB), b"end"
    upload_id = await start_upload(user, "uploads/temp-123")
    await user.put_part(upload_id, 2, b"replaced below")
    parts = [
        {"part_number": 7, "etag": (await send_part(user, upload_id, 7, last, "POST"))["etag"]},
        await user.put_part(upload_id, 2, second),
        {"partNumber": 1, "etag": (await send_part(user, upload_id, 1, first))["etag"]},
    ]
    data = first + second + last
    done = await complete(user, upload_id, data, parts)

    assert (done["status"], done["digest"]) == ("completed", digest_of(data))
    assert await hold.stored() == {digest_of(data): len(data)}
    assert await user.download(digest_of(data)) == data
    assert await pending(user) == len(data)
    assert await outcome(user.put_part(upload_id, 1, data)) == (400, "InvalidUploadId")


@on_sqlite
async def test_the_empty_blob_needs_no_part_but_may_have_one(hold, storage):
    user = hold.operator
    await complete(user, await start_upload(user), b"", None)
    assert await user.download(digest_of(b"")) == b""
    await user.push(b"")
    await user.upload(b"")
    assert (await hold.stored())[digest_of(b"")] == 0


@on_sqlite
async def test_a_download_url_serves_one_method_and_ranges(hold, storage):
    user, data = hold.operator, os.urandom(10 * KB)
    digest = await user.upload(data)
    get_url, head_url = await user.blob_url(digest), await user.blob_url(digest, "HEAD")

    async with hold.http.head(head_url) as response:
        assert (response.status, response.headers["Content-Length"]) == (200, str(len(data)))
    for span, wanted in [("10-19", data[10:20]), ("10000-", data[10000:]), ("-5", data[-5:])]:
        async with hold.http.get(get_url, headers={"Range": f"bytes={span}"}) as response:
            assert (response.status, await response.read()) == (206, wanted)
    for verb, url in [("GET", head_url), ("PUT", get_url), ("DELETE", get_url)]:
        async with hold.http.request(verb, url) as response:
            assert response.status == 403
    for absent in (digest_of(b"absent"), (await hold.head())["cid"]):
        assert await outcome(user.blob_url(absent)) == (404, "BlobNotFound")


@on_sqlite
async def test_on_disk_a_blob_has_the_registry_path_and_is_never_served_as_a_page(hold):
    page = b"<html><script>alert(1)</script>"
    digest = await hold.operator.upload(page)
    name = digest.removeprefix("sha256:")
    files = [
        path for path in (hold.settings.blob_dir / "docker/registry/v2").glob("*/**/*") if path.is_file()
    ]
    assert files == [hold.settings.blob_dir / f"docker/registry/v2/blobs/sha256/{name[:2]}/{name}/data"]

    url = await hold.operator.blob_url(digest)
    hold.clock.advance(15 * MINUTE - 1)
    async with hold.http.get(url) as response:
        assert response.content_type == "application/octet-stream"
        assert response.headers["X-Content-Type-Options"] == "nosniff"
    hold.clock.advance(1)
    assert await http_error(hold.http.get(url)) == (403, "ExpiredUrl")


@on_sqlite
async def test_a_refused_completion_stores_nothing_and_can_be_put_right(hold, storage):
    user, data = hold.operator, b"the real bytes"
    upload_id = await start_upload(user)
    part = await user.put_part(upload_id, 1, data)
    for claimed, parts, error in [
        (data, [], "MissingParts"),
        (data, [part | {"etag": "0" * 32}], "MissingParts"),
        (data, [part, part | {"partNumber": 2}], "MissingParts"),
        (data, [part, part], "InvalidPartNumber"),
        (data, [{"etag": part["etag"]}], "InvalidPartNumber"),
    ]:
        assert await outcome(complete(user, upload_id, claimed, parts)) == (400, error)
    assert await hold.stored() == {}
    await complete(user, upload_id, data, [part])
    assert await user.download(digest_of(data)) == data


@on_sqlite
async def test_wrong_bytes_never_replace_a_blob(hold, storage):
    digest, forger = await hold.operator.upload(b"true"), await hold.member()
    upload_id = await start_upload(forger, digest)
    parts = [await forger.put_part(upload_id, 1, b"fake")]
    assert await outcome(complete(forger, upload_id, b"true", parts)) == (400, "InvalidDigest")
    assert await forger.download(digest) == b"true"


@on_sqlite
async def test_bytes_with_the_wrong_hash_are_dropped_at_once(hold, storage):
    user = await hold.member()
    upload_id = await start_upload(user)
    parts = [await user.put_part(upload_id, 1, b"damaged")]

    assert await outcome(complete(user, upload_id, b"intact", parts)) == (400, "InvalidDigest")

    assert (await pending(user), await hold.stored()) == (0, {})
    assert await hold.app.store.sweep_uploads(2**53, frozenset(), dry_run=True) == 0
    assert await outcome(complete(user, upload_id, b"damaged", parts)) == (400, "InvalidUploadId")


@on_sqlite
@pytest.mark.parametrize("sizes", [(3 * MB, 2 * KB, MB), (MB, 2 * KB, 3 * MB), (MB // 2, 2 * MB, MB)])
async def test_the_sweep_aborts_the_largest_uploads_until_the_rest_fit(start_hold, s3_config, sizes):
    hold = await start_hold(quota=TIERS, **s3_config)
    user = await hold.member(tier="small")
    uploads = [await start_upload(user) for _ in sizes]
    urls = [(await user.call("getPartUploadUrl", uploadId=each, partNumber=1))["url"] for each in uploads]
    for url, size in zip(urls, sizes, strict=True):
        await hold.http.put(url, data=bytes(size), raise_for_status=True)

    assert [await hold.app.uploads.sweep(dry_run=dry_run) for dry_run in (True, False)] == [1, 1]
    assert await pending(user) == sum(sizes) - max(sizes)


async def test_an_upload_and_its_urls_outlive_a_restart(hold, storage):
    user, first = await hold.member(), os.urandom(5 * MB)
    upload_id = await start_upload(user)
    parts = [await user.put_part(upload_id, 1, first)]
    url = (await user.call("getPartUploadUrl", uploadId=upload_id, partNumber=2))["url"]
    await hold.restart()
    assert await pending(user) == 5 * MB
    async with hold.http.put(url, data=b"rest", expect100=True) as response:
        parts.append({"partNumber": 2, "etag": response.headers["ETag"]})
    await complete(user, upload_id, first + b"rest", parts)
    assert await user.download(digest_of(first + b"rest")) == first + b"rest"


async def test_idle_uploads_expire_and_aborted_ones_go_at_once(start_hold, storage, clock):
    hold = await start_hold(uploads={"expiry": "2h"})
    user = await hold.member()
    idle, busy, aborted = [await start_upload(user) for _ in range(3)]
    stagings = [(await hold.app.uploads.find(each, None)).staging for each in (idle, aborted)]
    for upload_id in (idle, busy, aborted):
        await send_part(user, upload_id, 1, b"12345")
    assert await user.call("abortUpload", uploadId=aborted) == {"status": "aborted"}
    assert await pending(user) == 10

    for _ in range(2):
        await user.call("getPartUploadUrl", uploadId=busy, partNumber=2)
        clock.advance(HOUR)
    for upload_id in (idle, aborted):
        assert await outcome(user.put_part(upload_id, 2, b"x")) == (400, "InvalidUploadId")
    await hold.app.uploads.sweep()
    await eventually(lambda: hold.app.db.value("SELECT 1 WHERE (SELECT COUNT(*) FROM uploads) = 1"))
    assert await pending(user) == 5
    assert [await hold.app.store.list_parts(staging) for staging in stagings] == [[], []]


async def test_a_slow_sweep_spares_an_upload_that_was_used_after_it_looked(start_hold, clock):
    hold = await start_hold(uploads={"expiry": "2h"})
    user = await hold.member()
    upload_id = await start_upload(user)
    async with hold.app.db.exclusive("job:uploads"):  # keeps the scheduled sweep out of it
        clock.advance(HOUR)
        gate = Gate(open_uploads, "all_uploads", after=True)
        sweep = await gate.stop(hold.app.uploads.sweep())
        await user.call("getPartUploadUrl", uploadId=upload_id, partNumber=1)
        clock.advance(HOUR)
        gate.open()
        assert await sweep == 0
    await send_part(user, upload_id, 1, b"12345")


async def test_open_uploads_are_limited_for_each_user(start_hold):
    hold = await start_hold(uploads={"max_open": 3})
    user = await hold.member()
    first = await start_upload(user)
    results = await asyncio.gather(*(outcome(start_upload(user)) for _ in range(8)))
    assert (results.count("ok"), results.count((429, "TooManyUploads"))) == (2, 6)
    assert len(list((hold.settings.blob_dir / "docker/registry/v2/uploads").iterdir())) == 3
    await start_upload(await hold.member())
    await user.call("abortUpload", uploadId=first)
    await start_upload(user)


@on_sqlite
async def test_not_even_the_captain_can_use_another_users_upload(hold, storage):
    user = await hold.member()
    upload_id = await start_upload(user)
    parts = [await user.put_part(upload_id, 1, b"mine")]
    async with unchanged(hold):
        for attempt in (
            hold.operator.put_part(upload_id, 1, b"theirs"),
            send_part(hold.operator, upload_id, 1, b"theirs"),
            complete(hold.operator, upload_id, b"mine", parts),
            hold.operator.call("abortUpload", uploadId=upload_id),
        ):
            assert await outcome(attempt) == (400, "InvalidUploadId")
    await complete(user, upload_id, b"mine", parts)


async def test_concurrent_uploads_of_one_blob_all_succeed(hold, storage):
    users, data = [await hold.member() for _ in range(4)], os.urandom(100 * KB)
    await asyncio.gather(*(user.upload(data) for user in users))
    assert await hold.stored() == {digest_of(data): len(data)}
    assert [await pending(user) for user in users] == [len(data)] * 4


@on_sqlite
async def test_a_part_past_the_users_room_is_refused_with_or_without_a_length(start_hold, storage):
    hold = await start_hold(quota=TIERS)
    user = await hold.member(tier="small")
    upload_id = await start_upload(user)
    part = await send_part(user, upload_id, 1, stream(b"kept", 2))
    async with unchanged(hold):
        for data in (b"x" * 3 * MB, stream(b"x" * MB, 3), stream(b"x" * MB, 10)):
            assert await outcome(send_part(user, upload_id, 1, data)) == (403, "QuotaExceeded")
    await complete(user, upload_id, b"keptkept", [part | {"partNumber": 1}])


@on_sqlite
async def test_a_part_that_is_cut_short_frees_its_room(hold):
    user = await hold.member()
    upload_id = await start_upload(user)
    url = urlsplit((await user.call("getPartUploadUrl", uploadId=upload_id, partNumber=1))["url"])

    async def has_pending(size):
        return await pending(user) == size

    async with raw_request(hold, f"PUT {url.path}?{url.query}", {"Content-Length": MB}) as (_, writer):
        writer.write(b"only this")
        await eventually(lambda: has_pending(MB))
    await eventually(lambda: has_pending(0))
    async with raw_request(hold, f"PUT {url.path}?{url.query}", {"Content-Length": 6 * 1024**3}) as (
        reader,
        _,
    ):
        assert b" 413 " in await reader.readline()


@on_sqlite
@pytest.mark.parametrize(
    ("broken", "error"),
    [
        ("write_part", "UploadFailed"),
        ("publish", "CompletionFailed"),
        ("discard", "AbortFailed"),
        ("discard", "DeletionFailed"),
    ],
)
async def test_a_storage_outage_has_the_methods_own_error_and_a_retry_works(hold, monkeypatch, broken, error):
    user = hold.operator
    upload_id = await start_upload(user)
    parts = [await user.put_part(upload_id, 1, b"data")]
    attempt = {
        "UploadFailed": lambda: send_part(user, upload_id, 2, b"more"),
        "CompletionFailed": lambda: complete(user, upload_id, b"data", parts),
        "AbortFailed": lambda: user.call("abortUpload", uploadId=upload_id),
        "DeletionFailed": lambda: user.call("deleteUserData"),
    }[error]

    async def fail(*_, **__):
        raise Unavailable("StorageUnavailable", "the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(hold.app.store, broken, fail)
        refused = await refusal(attempt())
    assert (refused.kind, refused.message) == ((503, error), "the disk is full")
    assert await outcome(attempt()) == "ok"
