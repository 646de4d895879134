"""Listing and deleting on S3, as garbage collection needs them."""

import re
from contextlib import aclosing

import pytest
from aiohttp import web

from hold.backends.blob_stores.layout import BLOBS, LAST_DIGEST, blob_key
from hold.backends.blob_stores.store import DELETE_BATCH, Deletion
from hold.base.errors import Unavailable
from tests.backends.blob_stores.helpers import NO_DEADLINE, listed, made_up_digests


@pytest.fixture
def fill(s3_server, bucket):
    def fill(digests, other_keys=()):
        for key in [*map(blob_key, digests), *other_keys]:
            s3_server.client.put_object(Bucket=bucket, Key=key, Body=b"x")
        return sorted(digests)

    return fill


async def test_a_small_bucket_is_listed_in_one_request(s3, proxy, fill):
    digests = fill(made_up_digests(20))
    assert [blob.digest for blob in await listed(s3)] == digests
    assert proxy.calls == {"ListObjectsV2": 1}


async def test_pages_tile_all_digests_whatever_their_size(open_s3, fill):
    edges = ["sha256:" + "0" * 64, "sha256:0" + "f" * 63, "sha256:1" + "0" * 63, "sha256:" + "f" * 64]
    edges += ["sha512:" + "0" * 128, LAST_DIGEST]
    digests = fill([*made_up_digests(40), *edges], [f"{BLOBS}00/-{number}" for number in range(3)])
    for size in (1, 4, 7, 8, 30, 48, 49):
        assert [blob.digest for blob in await listed(await open_s3(list_page_size=size))] == digests


async def test_listing_reads_only_a_little_ahead(open_s3, proxy, fill):
    fill(made_up_digests(40))
    store = await open_s3(list_page_size=1, list_concurrency=2)
    async with aclosing(store.list_blobs()) as pages:
        await anext(pages)
        await anext(pages)
    assert proxy.calls["ListObjectsV2"] <= 4


DAMAGE = {
    "cut short": lambda body: body[:-30],
    "empty": lambda body: b"",
    "a web page": lambda body: b"<html><body>Welcome</body></html>",
    "no token": lambda body: re.sub(rb"<NextContinuationToken>.*?</NextContinuationToken>", b"", body),
    "no flag": lambda body: re.sub(rb"<IsTruncated>.*?</IsTruncated>", b"", body),
    "bad size": lambda body: body.replace(b"<Size>1", b"<Size>one"),
    "no key": lambda body: re.sub(rb"<Key>.*?</Key>", b"", body),
    "repeats": lambda body: re.sub(rb"(<Contents>.*?</Contents>)", rb"\1\1", body),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("sound_pages", [0, 1])
async def test_a_damaged_listing_raises(open_s3, proxy, fill, damage, sound_pages):
    fill([f"sha256:a{number:063}" for number in range(6)])
    proxy.inject(proxy.forward, times=sound_pages)
    proxy.rewrite(DAMAGE[damage])
    with pytest.raises(Unavailable, match="malformed"):
        await listed(await open_s3(list_page_size=2))


async def test_a_full_batch_is_one_request(s3, proxy, fill):
    digests = made_up_digests(DELETE_BATCH)
    fill(digests[::100])
    assert await s3.delete(digests, NO_DEADLINE) == Deletion(digests)
    assert proxy.calls == {"DeleteObjects": 1}
    assert await listed(s3) == []


async def test_failures_inside_a_200_are_reported_by_key(s3, proxy, fill):
    stuck, *others = fill(made_up_digests(3))
    proxy.refuse_deletes([blob_key(stuck)])
    result = await s3.delete([stuck, *others], NO_DEADLINE)
    assert (result.deleted, list(result.failed), result.unknown) == (others, [stuck], {})
    assert "AccessDenied" in result.failed[stuck]
    assert [blob.digest for blob in await listed(s3)] == [stuck]


async def test_throttled_requests_and_keys_are_tried_again(s3, proxy, fill):
    digests = fill(made_up_digests(3))
    proxy.throttle(times=2)
    proxy.refuse_deletes([blob_key(digests[0])], "InternalError", times=1)
    assert await s3.delete(digests, NO_DEADLINE) == Deletion(digests)
    assert proxy.calls == {"DeleteObjects": 4}
    assert await listed(s3) == []


@pytest.mark.parametrize(
    "inject",
    [
        lambda proxy: proxy.hang(times=1),
        lambda proxy: proxy.lose_reply(times=1),
        lambda proxy: proxy.fail(504, "GatewayTimeout", times=1),
        lambda proxy: proxy.rewrite(lambda body: b"<html/>", times=1),
    ],
    ids=["time-out", "lost reply", "gateway", "web page"],
)
async def test_an_unclear_attempt_stays_unknown_though_a_retry_succeeds(open_s3, proxy, fill, inject):
    digests = fill(made_up_digests(2))
    store = await open_s3(read_timeout=500)
    inject(proxy)
    result = await store.delete(digests, NO_DEADLINE)
    assert (result.deleted, result.failed, list(result.unknown)) == ([], {}, digests)
    assert await listed(store) == []


async def test_a_delete_that_timed_out_can_land_later(open_s3, s3, proxy, fill):
    [digest] = fill(made_up_digests(1))
    proxy.hang("DeleteObjects")
    store = await open_s3(read_timeout=200, attempts=1)
    assert list((await store.delete([digest], NO_DEADLINE)).unknown) == [digest]
    await proxy.hanging.wait()
    assert await s3.size(digest) == 1
    await proxy.release()
    assert await s3.size(digest) is None


async def test_no_retry_is_sent_after_the_deadline(s3, proxy, fill, clock):
    async def pause(request):
        clock.advance(1)
        return web.Response(status=429)

    digests = fill(made_up_digests(2))
    proxy.inject(pause, times=1)
    assert list((await s3.delete(digests, clock.now())).failed) == digests
    assert proxy.calls == {"DeleteObjects": 1}
