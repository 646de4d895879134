"""Parts that come in turn share one file. Nothing about that may show in the blob."""

import asyncio
from pathlib import Path

import pytest

from hold.base.digest import digest_of
from hold.base.errors import BadRequest, Unavailable
from tests.backends.blob_stores.helpers import MIB, chunks, finish, random_bytes, read, stage


def files(disk):
    return [path for path in Path(disk.location).rglob("*") if path.is_file() and path.stat().st_size]


def bytes_on_disk(disk):
    return sum(path.stat().st_size for path in files(disk))


async def half_sent(disk, upload, number, data):
    """A part that waits after most of its bytes, and the event that lets it end."""
    arrived, resume = asyncio.Event(), asyncio.Event()

    async def slow():
        yield data[:MIB]
        yield data[MIB:-1]
        arrived.set()
        await resume.wait()
        yield data[-1:]

    writing = asyncio.create_task(disk.write_part(upload, number, slow()))
    await arrived.wait()
    return writing, resume


async def test_parts_in_turn_are_not_copied(disk):
    upload, parts = await stage(disk, b"one", b"", b"three")
    [inode] = [path.stat().st_ino for path in files(disk)]
    await disk.write_part(upload, 3, chunks(b"three"))  # as after a lost answer
    digest = await finish(disk, upload, parts)
    assert (digest, await read(disk, digest)) == (digest_of(b"onethree"), b"onethree")
    assert disk.path(digest).stat().st_ino == inode


async def test_a_replaced_or_broken_off_part_takes_no_room(disk):
    upload, parts = await stage(disk, bytes(1000), b"two")
    writing, _ = await half_sent(disk, upload, 3, random_bytes(3 * MIB))
    writing.cancel()
    await asyncio.wait([writing])
    assert bytes_on_disk(disk) == 1003

    first = await disk.write_part(upload, 1, chunks(b"one"))
    assert bytes_on_disk(disk) == 6
    assert await read(disk, await finish(disk, upload, [(1, first.etag), parts[1]])) == b"onetwo"


async def test_a_part_still_arriving_survives_the_replacement_of_an_earlier_one(disk):
    upload, _ = await stage(disk, b"old")
    writing, resume = await half_sent(disk, upload, 2, data := random_bytes(3 * MIB))
    first = await disk.write_part(upload, 1, chunks(b"newer"))
    resume.set()
    digest = await finish(disk, upload, [(1, first.etag), (2, (await writing).etag)])
    assert (digest, await read(disk, digest)) == (digest_of(b"newer" + data), b"newer" + data)


async def test_a_part_sent_twice_at_once_is_the_one_that_ends_last(disk):
    upload, _ = await stage(disk)
    writing, resume = await half_sent(disk, upload, 1, data := random_bytes(3 * MIB))
    await disk.write_part(upload, 1, chunks(b"quick"))
    resume.set()
    assert await read(disk, await finish(disk, upload, [(1, (await writing).etag)])) == data


async def test_a_part_still_arriving_cannot_reach_the_finished_blob(disk):
    upload, parts = await stage(disk, b"one", b"two")
    writing, resume = await half_sent(disk, upload, 3, random_bytes(3 * MIB))
    digest = await finish(disk, upload, parts)
    resume.set()
    with pytest.raises(BadRequest):
        await writing
    assert await read(disk, digest) == b"onetwo"


@pytest.mark.parametrize("count", [1, 2])
async def test_bytes_lost_from_the_disk_never_become_a_blob(disk, count):
    upload, parts = await stage(disk, b"one", b"two")
    files(disk)[0].write_bytes(b"o")
    with pytest.raises(Unavailable, match="cut short"):
        await disk.assemble(upload, parts[:count])
