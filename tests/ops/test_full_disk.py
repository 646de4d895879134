import asyncio
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from tests.images.gc.helpers import unreported_push
from tests.ops.helpers import faults
from tests.support.callers import Refused
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.needs import program
from tests.support.postgres import run_postgres


async def accepted(member, image):
    try:
        return await member.notify(image)
    except Refused as refused:
        assert refused.kind == (503, "DatabaseUnavailable")


@on_sqlite
async def test_pushes_that_fill_the_database_are_kept_or_refused_whole(hold):
    member = await hold.member()
    images = [await unreported_push(member, os.urandom(10)) for _ in range(24)]

    async def limit_pages(room):
        async with hold.app.db.write() as tx:
            await tx.all(f"PRAGMA max_page_count = {await tx.value('PRAGMA page_count') + room}")

    await limit_pages(8)
    answers = [await accepted(member, images[0])]
    for start in range(1, len(images), 4):
        answers += await asyncio.gather(*(accepted(member, image) for image in images[start : start + 4]))
    kept = {member.uri(image.digest) for image, answer in zip(images, answers, strict=True) if answer}
    assert 0 < len(kept) < len(images)
    assert {record["value"]["manifest"] for record in await hold.records("manifest")} == kept
    assert (await member.used(), await faults(hold)) == (10 * len(kept), [])

    await limit_pages(100_000)
    assert all(await asyncio.gather(*(accepted(member, image) for image in images)))
    assert (await member.used(), await faults(hold)) == (10 * len(images), [])


@pytest.fixture
def small_disk():
    with tempfile.TemporaryDirectory(prefix="hold-disk-") as path:
        if subprocess.run([program("mount"), "-t", "tmpfs", "-o", "size=160m", "tmpfs", path]).returncode:
            pytest.skip("needs the right to mount a tmpfs")
        try:
            yield Path(path)
        finally:
            subprocess.run(["umount", "--lazy", path], check=True)


@pytest.fixture
def cramped_postgres(small_disk):
    with run_postgres(small_disk) as server:
        yield server


@on_sqlite  # The test brings a PostgreSQL of its own.
@pytest.mark.parametrize("lacks_room", ["a table", "the write-ahead log"])
async def test_a_postgres_whose_disk_fills_loses_nothing(
    small_disk, cramped_postgres, start_hold, lacks_room
):
    hold = await start_hold(database={"url": cramped_postgres.server.get_uri()})
    member = await hold.member()
    first, *images = [await unreported_push(member, os.urandom(10)) for _ in range(40)]
    await member.notify(first)
    await member.delete(deleted := await member.push(b"garbage"))

    ballast = small_disk / "ballast"
    with suppress(OSError):
        ballast.write_bytes(bytes(shutil.disk_usage(small_disk).free + 1))
    if lacks_room == "the write-ahead log":  # PostgreSQL then stops, and cannot start until there is room.
        await cramped_postgres.execute("SELECT pg_switch_wal()")
    answers = []
    for start in range(0, len(images), 4):
        answers += await asyncio.gather(*(accepted(member, image) for image in images[start : start + 4]))
    kept = [first, *(image for image, answer in zip(images, answers, strict=True) if answer)]
    assert len(kept) < len(images)
    if lacks_room == "a table":
        assert await member.can_pull(first)
    with suppress(Refused):
        await hold.operator.call("runGc", graceSeconds=3600)

    ballast.unlink()
    await cramped_postgres.start()
    await eventually(lambda: accepted(member, first), 60)
    assert {record["value"]["manifest"] for record in await hold.records("manifest")} == {
        member.uri(each.digest) for each in kept
    }
    assert (await member.used(), await faults(hold, deep=True)) == (10 * len(kept), [])
    assert all(await asyncio.gather(*(accepted(member, image) for image in images)))
    assert (await hold.gc())["deletedBlobs"] == len(deleted.blobs)
    await hold.stop()
