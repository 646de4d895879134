"""GC beside real traffic on the real clock, and on a large bucket."""

import asyncio
import random
import tracemalloc
from collections import Counter

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from hold.backends.blob_stores.layout import LEASE, MARKER, blob_key
from hold.base.clock import Clock
from hold.base.digest import digest_of
from tests.support.callers import Image, Refused
from tests.support.engines import on_sqlite

ENOUGH = {"accepted": 30, "orphans reused": 8, "collected": 15}


@pytest.fixture
def clock():
    return Clock()


class Traffic:
    """Users push images from a small pool of blobs, and delete them, until enough has happened."""

    def __init__(self, hold):
        self.hold, self.seen, self.live = hold, Counter(), {}
        self.pool = [random.Random(number).randbytes(200) for number in range(24)]

    @property
    def goes_on(self):
        return any(self.seen[name] < count for name, count in ENOUGH.items())

    async def collect(self, rng):
        while self.goes_on:
            grace = {"graceSeconds": 0} if rng.random() < 0.3 else {}
            report = await self.hold.operator.call("runGc", **grace)
            assert (report["status"], report["errors"], report["missing"]) == ("finished", [], [])
            self.seen["collected"] += report["deletedBlobs"]

    async def use(self, user, rng):
        while self.goes_on:
            *layers, config = rng.sample(self.pool, 3)
            image = await self._push(user, Image.of(*layers, config=config))
            if previous := self.live.pop(user, None):
                await self._assert_whole(user, previous)
                await user.delete(previous)
            if image and image != previous:
                self.live[user] = image
                await self._assert_whole(user, image)
            if rng.random() < 0.2:
                await user.upload(rng.choice(self.pool))
                await user.call("releasePending")

    async def _push(self, user, image):
        orphans = 0
        for digest, data in image.blobs.items():
            if not await user.exists(digest):
                await user.upload(data)
            elif not any(digest in other.blobs for other in self.live.values()):
                orphans += 1
        try:
            await user.notify(image)
        except Refused as refused:
            if refused.error != "BlobUnknown":  # the push took longer than the grace
                raise
            return None
        self.seen.update({"accepted": 1, "orphans reused": orphans})
        return image

    async def _assert_whole(self, user, image):
        for digest, data in image.blobs.items():
            assert await user.download(digest) == data


@pytest.mark.parametrize(
    ("engine", "storage"), [("sqlite", "disk"), ("sqlite", "s3"), ("postgres", "disk")], indirect=True
)
async def test_every_accepted_manifest_keeps_its_blobs_while_gc_loops(start_hold, storage):
    hold = await start_hold(gc={"grace": "100ms"})
    traffic, users = Traffic(hold), [await hold.member() for _ in range(4)]
    async with asyncio.timeout(120), asyncio.TaskGroup() as tasks:
        tasks.create_task(traffic.collect(random.Random(0)))
        for seed, user in enumerate(users, 1):
            tasks.create_task(traffic.use(user, random.Random(seed)))

    await hold.gc()
    assert (await hold.stored()).keys() == set().union(*(image.blobs for image in traffic.live.values()))
    assert [(await user.quota())["pending"] for user in users] == [0] * len(users)


@on_sqlite
async def test_ten_thousand_orphans_take_ten_delete_calls(s3_hold, s3_server, proxy):
    bucket = s3_hold.settings.storage.bucket
    signer = S3SigV4Auth(Credentials(s3_server.access_key, s3_server.secret_key), "s3", s3_server.region)
    numbers = iter(range(10_000))

    async def plant():
        for number in numbers:
            url = f"{s3_server.endpoint}/{bucket}/{blob_key(digest_of(b'%d' % number))}"
            signer.add_auth(request := AWSRequest("PUT", url))
            await s3_hold.http.put(url, headers=dict(request.headers), raise_for_status=True)

    await asyncio.gather(*(plant() for _ in range(8)))
    report = await s3_hold.gc()
    assert report["deletedBlobs"] == 10_000
    assert (proxy.calls["DeleteObjects"], proxy.calls["HeadObject"]) == (10, 0)
    assert s3_server.keys(bucket) == [LEASE, MARKER]


@on_sqlite
async def test_memory_does_not_grow_with_the_store(hold, bucket):
    async def peak_of_collecting(count):
        bucket.plant(*(b"%d" % number for number in range(count)))
        tracemalloc.start()
        try:
            assert (await hold.gc())["deletedBlobs"] == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    _, small, large = [await peak_of_collecting(count) for count in (1, 2000, 8000)]
    assert large - small < 6000 * len(digest_of(b"")), "less than the digests alone would take"
