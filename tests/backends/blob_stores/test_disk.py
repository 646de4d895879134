import asyncio
import errno
import os
import random
import tracemalloc
from pathlib import Path

import pytest
from yarl import URL

from hold.backends.blob_stores.disk import DiskStore
from hold.backends.blob_stores.layout import BLOBS, MARKER
from hold.base.digest import digest_of
from hold.base.errors import BadRequest, SetupError, Unavailable
from tests.backends.blob_stores.helpers import (
    MIB,
    NO_DEADLINE,
    chunks,
    finish,
    listed,
    made_up_digests,
    put,
    random_bytes,
    read,
    stage,
)


def tree(disk):
    """Without empty files, which only mark where parts are."""
    return {path for path in Path(disk.location).rglob("*") if path.is_dir() or path.stat().st_size}


async def test_urls_are_signed_for_their_method_and_path(disk, signer):
    digest = digest_of(b"x")
    upload, _ = await stage(disk)
    for method, path, text in [
        ("GET", f"/blobs/{digest}", await disk.download_url(digest, "GET")),
        ("HEAD", f"/blobs/{digest}", await disk.download_url(digest, "HEAD")),
        ("PUT", f"/uploads/{upload.id}/3", await disk.part_url(upload, 3)),
    ]:
        assert URL(text).path == path
        signer.verify(method, path, URL(text).query)


@pytest.mark.parametrize("seed", range(15))
async def test_the_digest_is_right_whatever_the_order_of_writes_and_restarts(disk, signer, clock, seed):
    rng = random.Random(seed)
    upload, _ = await stage(disk)
    stored = {}
    for number in [1, 2, 3, *rng.choices([1, 2, 3, 4], k=rng.randrange(4))]:
        if rng.random() < 0.15:
            disk = DiskStore(Path(disk.location), signer, clock)
        data = rng.choice([b"", b"a", b"b", b"ab"])
        stored[number] = (await disk.write_part(upload, number, chunks(data))).etag, data
    chosen = sorted(rng.sample(sorted(stored), rng.randint(1, len(stored))))
    expected = b"".join(stored[number][1] for number in chosen)
    assert await finish(disk, upload, [(number, stored[number][0]) for number in chosen]) == digest_of(
        expected
    )
    assert await read(disk, digest_of(expected)) == expected


async def test_the_etag_of_a_replaced_part_is_refused(disk):
    upload, old = await stage(disk, b"the old bytes")
    new = await disk.write_part(upload, 1, chunks(b"new"))
    assert await disk.list_parts(upload) == [new]
    with pytest.raises(BadRequest, match="part 1"):
        await disk.assemble(upload, old)


async def test_memory_does_not_grow_with_the_blob(disk):
    async def zeros():
        for _ in range(128):
            yield bytes(MIB // 4)

    upload, _ = await stage(disk)
    tracemalloc.start()
    try:
        parts = [await disk.write_part(upload, number, zeros()) for number in (2, 1)]
        digest = await finish(disk, upload, [(part.number, part.etag) for part in parts[::-1]])
        assert sum([len(block) async for block in disk.read(digest)]) == 64 * MIB
        assert tracemalloc.get_traced_memory()[1] < 10 * MIB
    finally:
        tracemalloc.stop()


async def test_a_full_disk_loses_nothing_and_leaves_no_litter(disk, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    async def fails_cleanly(call, work):
        before = {path for path in tree(disk) if path.parent.name != "sha256"}
        with monkeypatch.context() as patch, pytest.raises(Unavailable, match="No space left"):
            patch.setattr(os, call, full)
            await work
        assert {path for path in tree(disk) if path.parent.name != "sha256"} == before

    upload, parts = await stage(disk, b"one", b"two")
    await fails_cleanly("fsync", disk.begin_upload("ab"))
    await fails_cleanly("fsync", disk.write_part(upload, 1, chunks(b"replacement")))
    await fails_cleanly("fsync", disk.assemble(upload, parts))
    await fails_cleanly("fsync", disk.write_note(MARKER, "text"))
    await fails_cleanly("link", disk.publish(upload, await disk.assemble(upload, parts)))
    assert await read(disk, await finish(disk, upload, parts)) == b"onetwo"


async def test_a_write_that_fails_midway_leaves_no_litter(disk):
    resource = pytest.importorskip("resource")
    upload, _ = await stage(disk)
    before, limits = tree(disk), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8 * MIB, limits[1]))
    try:
        with pytest.raises(Unavailable):
            await disk.write_part(upload, 1, chunks(bytes(12 * MIB)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert tree(disk) == before


@pytest.mark.parametrize("ending", ["cancel", "discard", "assemble"])
async def test_a_part_still_arriving_is_dropped_when_its_upload_ends(disk, ending):
    arrived, resume = asyncio.Event(), asyncio.Event()

    async def slow():
        yield random_bytes(2 * MIB)
        arrived.set()
        await resume.wait()

    upload, parts = await stage(disk, b"first")
    writing = asyncio.create_task(disk.write_part(upload, 1, slow()))
    await arrived.wait()
    if ending == "cancel":
        writing.cancel()
    else:
        await (disk.discard(upload) if ending == "discard" else disk.assemble(upload, parts))
    resume.set()
    with pytest.raises(asyncio.CancelledError if ending == "cancel" else BadRequest):
        await writing
    left = [path.read_bytes() for path in tree(disk) if path.is_file()]
    assert left == ([] if ending == "discard" else [b"first"])


async def test_an_unmounted_volume_is_a_fault_and_not_absence(disk):
    digest = await put(disk, b"kept")
    upload, parts = await stage(disk, b"staged")
    root = Path(disk.location)
    away = root.rename(root.with_name("away"))
    root.mkdir()
    for work in (
        disk.size(digest),
        read(disk, digest),
        listed(disk),
        disk.read_note(MARKER),
        disk.write_note(MARKER, "text"),
        disk.begin_upload("ab"),
        disk.write_part(upload, 1, chunks(b"x")),
        disk.list_parts(upload),
        disk.assemble(upload, parts),
        disk.discard(upload),
        disk.sweep_uploads(NO_DEADLINE, frozenset(), dry_run=False),
    ):
        with pytest.raises(Unavailable):
            await work
    assert list((await disk.delete([digest], NO_DEADLINE)).failed) == [digest]
    assert tree(disk) == set()
    away.replace(root)
    assert await read(disk, digest) == b"kept"
    assert await finish(disk, upload, parts) == digest_of(b"staged")


async def test_many_blobs_are_paged_and_deleted_with_their_directories(disk):
    digests = made_up_digests(2001)
    for digest in digests:
        disk.path(digest).parent.mkdir(parents=True)
        disk.path(digest).touch()
    assert [blob.digest for blob in await listed(disk)] == digests
    assert (await disk.delete(digests[:1000], NO_DEADLINE)).deleted == digests[:1000]
    assert sorted(path.name for path in Path(disk.location, BLOBS).glob("*/*")) == [
        d[7:] for d in digests[1000:]
    ]


async def test_one_blob_that_cannot_be_deleted_does_not_stop_the_rest(disk):
    stuck, doomed = digest_of(b"stuck"), await put(disk, b"doomed")
    (disk.path(stuck) / "inner").mkdir(parents=True)
    result = await disk.delete([stuck, doomed], NO_DEADLINE)
    assert (list(result.failed), result.deleted) == ([stuck], [doomed])


async def test_an_unusable_root_names_the_setting(tmp_path, signer, clock):
    (tmp_path / "file").touch()
    with pytest.raises(SetupError, match=r"storage\.root_dir"):
        await DiskStore(tmp_path / "file", signer, clock).open()
