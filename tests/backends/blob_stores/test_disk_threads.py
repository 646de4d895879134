"""Joining parts can take minutes, so it shares no threads with other work on the disk."""

import asyncio
import fcntl
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from hold.backends.blob_stores.layout import upload_key
from hold.base.digest import digest_of
from tests.backends.blob_stores.helpers import NO_DEADLINE, listed, put, read, stage

MORE_THAN_ANY_POOL = 33  # Python gives a loop at most 32 threads
HUNG_SECONDS = 20


@asynccontextmanager
async def long_joins(disk, count):
    """Each join keeps its thread until the block ends, because its upload is locked. Then all must succeed."""
    uploads = [await stage(disk, b"blob ", b"%d" % number) for number in range(count)]
    with ExitStack() as locks:
        for upload, _ in uploads:
            descriptor = os.open(Path(disk.location) / upload_key(upload.id), os.O_RDONLY)
            locks.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        joins = [asyncio.create_task(disk.assemble(*upload)) for upload in uploads]
        await asyncio.sleep(0)  # so that they ask for threads first
        async with asyncio.timeout(HUNG_SECONDS):
            yield
        assert not any(join.done() for join in joins)
    digests = [blob.digest for blob in await asyncio.gather(*joins)]
    assert digests == [digest_of(b"blob %d" % number) for number in range(count)]


async def test_long_joins_hold_up_no_download_part_listing_or_delete(disk):
    digest = await put(disk, b"stored")
    async with long_joins(disk, MORE_THAN_ANY_POOL):
        assert (await disk.size(digest), await read(disk, digest)) == (6, b"stored")
        upload, _ = await stage(disk, b"part")
        assert [part.size for part in await disk.list_parts(upload)] == [4]
        assert [blob.digest for blob in await listed(disk)] == [digest]
        await disk.delete([digest], NO_DEADLINE)
        assert await disk.size(digest) is None


async def test_a_long_join_does_not_hold_up_another(disk):
    async with long_joins(disk, 1):
        assert await read(disk, await put(disk, b"one", b"two")) == b"onetwo"


async def test_parts_are_joined_while_other_work_has_every_shared_thread(disk):
    upload, parts = await stage(disk, b"one", b"two")
    loop, may_end = asyncio.get_running_loop(), threading.Event()
    loop.set_default_executor(ThreadPoolExecutor(1))
    other_work = loop.run_in_executor(None, may_end.wait)
    try:
        async with asyncio.timeout(HUNG_SECONDS):
            assert (await disk.assemble(upload, parts)).digest == digest_of(b"onetwo")
    finally:
        may_end.set()
        await other_work
