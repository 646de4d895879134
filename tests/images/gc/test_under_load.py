"""GC beside real traffic on the real clock, and on a large bucket."""

import asyncio
import random
import tracemalloc

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from hold.backends.blob_stores.layout import LEASE, MARKER, blob_key
from hold.base.clock import Clock
from hold.base.digest import digest_of
from tests.images.gc.traffic import Traffic
from tests.support.engines import on_sqlite


@pytest.fixture
def clock():
    return Clock()


@pytest.mark.parametrize(
    ("engine", "storage"), [("sqlite", "disk"), ("sqlite", "s3"), ("postgres", "disk")], indirect=True
)
async def test_every_accepted_manifest_keeps_its_blobs_while_gc_loops(start_hold, storage):
    hold = await start_hold(gc={"grace": "100ms"})
    traffic, users = Traffic(hold), {name: await hold.member(name=name) for name in ("ann", "bo", "cy", "di")}
    async with asyncio.timeout(120), asyncio.TaskGroup() as tasks:
        tasks.create_task(traffic.collect(random.Random(0)))
        for seed, (name, user) in enumerate(users.items(), 1):
            tasks.create_task(traffic.use(user, name, random.Random(seed)))

    await hold.gc()
    assert (await hold.stored()).keys() == set().union(*(pushed.stored for pushed in traffic.live.values()))
    assert [(await user.quota())["pending"] for user in users.values()] == [0] * len(users)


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
