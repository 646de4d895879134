"""A full disk or an S3 outage gives 503, loses nothing, and ends without a restart."""

import asyncio
import resource
from contextlib import contextmanager

import pytest

from hold.base.digest import digest_of
from tests.images.gc.helpers import blob, unreported_push
from tests.support.callers import Image, refusal
from tests.support.engines import on_sqlite

pytestmark = on_sqlite

MIB = 1024 * 1024


@contextmanager
def no_file_grows_past(hold, size):
    """The kernel fails the server's writes, as it does when the disk is full."""
    if not hasattr(resource, "prlimit"):
        pytest.skip("needs prlimit, which only Linux has")
    before = resource.prlimit(hold.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(hold.process.pid, resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.prlimit(hold.process.pid, resource.RLIMIT_FSIZE, before)


async def assert_whole(user, *images):
    for image in images:
        for digest, data in image.blobs.items():
            assert await user.download(digest) == data


async def test_a_disk_with_no_room_for_a_blob(start_process):
    hold = await start_process()
    member, large = await hold.member(), blob(12 * MIB)
    earlier = await member.push(blob())
    upload_id = (await member.call("initiateUpload", digest=digest_of(large)))["uploadId"]

    def complete(parts):
        return member.call("completeUpload", uploadId=upload_id, digest=digest_of(large), parts=parts)

    with no_file_grows_past(hold, 8 * MIB):
        assert (await refusal(member.put_part(upload_id, 1, large))).kind == (503, "UploadFailed")
        assert (await member.quota())["pending"] == 0
        halves = {2: large[6 * MIB :], 1: large[: 6 * MIB]}  # out of turn, so that each has its own file
        parts = [await member.put_part(upload_id, number, half) for number, half in halves.items()]
        assert (await refusal(complete(parts))).kind == (503, "CompletionFailed")
        assert not await member.exists(digest_of(large))
        await assert_whole(member, earlier)

    await complete(parts)
    await assert_whole(member, earlier, await member.push(large))
    assert (await hold.gc())["deletedBlobs"] == 0


async def test_a_disk_with_no_room_for_the_database(start_process, storage):
    hold = await start_process()
    member = await hold.member()
    earlier, later = await member.push(blob()), await unreported_push(member, blob(1000))
    head = await hold.head()

    log_size = hold.settings.sqlite_path.with_name("hold.db-wal").stat().st_size
    with no_file_grows_past(hold, log_size + 1000):  # a write begins, and fails halfway
        for write in (
            member.notify(later),
            member.delete(earlier),
            member.upload(blob()),
            member.exists(digest_of(later.config)),
            hold.gc(),
        ):
            assert (await refusal(write)).kind == (503, "DatabaseUnavailable")
        assert (await hold.head(), await member.used()) == (head, 100)
        await assert_whole(member, earlier, later)

    await member.notify(later)
    report = await hold.gc()
    assert (report["deletedBlobs"], report["recountedUsers"], await member.used()) == (0, 0, 1100)
    await hold.kill()
    await hold.start()
    assert len(await hold.records("manifest")) == 2
    await assert_whole(member, earlier, later)


async def test_an_s3_outage(s3_hold, proxy):
    hold, member, data = s3_hold, await s3_hold.member(), blob()
    earlier, orphan = await member.push(blob()), await member.upload(blob())
    upload = {"uploadId": (await member.call("initiateUpload", digest=digest_of(data)))["uploadId"]}
    upload |= {"digest": digest_of(data), "parts": [await member.put_part(upload["uploadId"], 1, data)]}

    proxy.outage()
    needing_storage = (
        member.exists(orphan),
        member.blob_url(digest_of(earlier.config)),
        member.upload(blob()),
        member.call("completeUpload", **upload),
        member.notify(Image.of(blob())),
    )
    report, *refusals = await asyncio.gather(
        hold.operator.call("runGc", graceSeconds=0), *map(refusal, needing_storage)
    )
    assert {refused.status for refused in refusals} == {503}
    assert (report["status"], report["missingBlobs"], await member.used()) == ("failed", 0, 100)

    proxy.heal()
    await member.call("completeUpload", **upload)
    later = await member.push(data)
    assert (await hold.gc())["deletedBlobs"] == 1
    await assert_whole(member, earlier, later)
