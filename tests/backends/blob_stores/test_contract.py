"""What the disk and each provider of S3 must do."""

import asyncio
from pathlib import Path

import pytest

from hold.backends.blob_stores.layout import BLOBS, MARKER, UPLOADS, blob_key
from hold.backends.blob_stores.store import Assembled, Deletion, Staging
from hold.base.clock import HOUR
from hold.base.digest import digest_of
from hold.base.errors import BadRequest, NotFound
from tests.backends.blob_stores.helpers import (
    MIB,
    NO_DEADLINE,
    chunks,
    finish,
    listed,
    put,
    random_bytes,
    read,
    stage,
)
from tests.support.s3_providers import PROVIDERS, renting, server_for

FIRST, SECOND, LAST = random_bytes(5 * MIB, 1), random_bytes(5 * MIB + 1, 2), b"the last part"


class Directory:
    def __init__(self, root):
        self.root = root

    def write(self, key, data):
        (self.root / key).parent.mkdir(parents=True, exist_ok=True)
        (self.root / key).write_bytes(data)

    def keys(self):
        return {str(path.relative_to(self.root)) for path in self.root.rglob("*") if path.is_file()}


class Bucket:
    def __init__(self, rented):
        self.rented = rented

    def write(self, key, data):
        self.rented.server.client.put_object(Bucket=self.rented.bucket, Key=key, Body=data)

    def keys(self):
        return {*(key for key, _ in self.rented.stored()), *self.rented.open_multiparts()}


@pytest.fixture(params=["disk", *PROVIDERS, "r2 through the hold"])
def place(request):
    name = request.param.split()[0]
    return request.param, None if name == "disk" else (name, server_for(name, request))


@pytest.fixture
async def opened(place, disk, open_rented, monkeypatch):
    name, provider = place
    if provider is None:
        yield disk, Directory(Path(disk.location))
        return
    async with renting(*provider, monkeypatch) as rented:
        yield (
            await open_rented(rented, part_size=5 * MIB, uploads_pass_through="through" in name),
            Bucket(rented),
        )


@pytest.fixture
def store(opened):
    return opened[0]


@pytest.fixture
def raw(opened):
    """The storage as another program sees it."""
    return opened[1]


@pytest.fixture
def second(place):
    """A part to follow FIRST. It has another size, unless the store refuses that."""
    return SECOND[:-1] if place[0] == "r2" else SECOND


async def refusal(awaitable):
    with pytest.raises(BadRequest) as caught:
        await awaitable
    return caught.value.name


@pytest.mark.parametrize(
    "pieces", [[], [b""], [LAST], [FIRST, SECOND, LAST]], ids=["no parts", "empty part", "one", "three"]
)
async def test_parts_become_a_blob_and_leave_nothing_else(store, raw, second, pieces):
    pieces = [second if piece is SECOND else piece for piece in pieces]
    data = b"".join(pieces)
    digest = digest_of(data)
    upload, parts = await stage(store, *pieces)
    assert [part.size for part in await store.list_parts(upload)] == [len(piece) for piece in pieces]
    blob = await store.assemble(upload, parts)
    assert blob == Assembled(digest, len(data))
    assert await store.list_parts(upload) == []
    assert await store.size(digest) is None
    await store.publish(upload, blob)
    await store.discard(upload)
    assert await store.size(digest) == len(data)
    assert await read(store, digest) == data
    assert raw.keys() == {f"docker/registry/v2/blobs/sha256/{digest[7:9]}/{digest[7:]}/data"}
    assert await listed(store) == [(digest, len(data))]


async def test_an_absent_blob(store):
    assert await store.size(digest_of(b"absent")) is None
    assert await listed(store) == []
    with pytest.raises(NotFound):
        await read(store, digest_of(b"absent"))


async def test_parts_may_come_at_once_with_gaps_and_go_unused(store, second):
    upload, _ = await stage(store)
    pieces = {10: LAST, 7: b"unused", 5: second, 2: FIRST}
    parts = await asyncio.gather(*(store.write_part(upload, n, chunks(piece)) for n, piece in pieces.items()))
    assert await store.list_parts(upload) == parts[::-1]
    chosen = [(part.number, part.etag) for part in parts[::-1] if part.number != 7]
    assert await finish(store, upload, chosen) == digest_of(FIRST + second + LAST)


async def test_a_replaced_part_counts_once_with_its_new_bytes(store):
    upload, old = await stage(store, FIRST, LAST)
    for filler in range(8):
        await store.write_part(upload, 1, chunks(bytes([filler])))
    new = await store.write_part(upload, 1, chunks(SECOND))
    assert [part.size for part in await store.list_parts(upload)] == [len(SECOND), len(LAST)]
    assert await finish(store, upload, [(1, new.etag), old[1]]) == digest_of(SECOND + LAST)


async def test_a_broken_stream_leaves_the_part_as_it_was(store, raw):
    async def broken():
        yield FIRST
        raise ConnectionResetError

    upload, parts = await stage(store, LAST)
    before = raw.keys()
    with pytest.raises(ConnectionResetError):
        await store.write_part(upload, 1, broken())
    assert raw.keys() == before
    assert await finish(store, upload, parts) == digest_of(LAST)


async def test_wrong_parts_change_nothing(store):
    upload, [(_, etag)] = await stage(store, LAST)
    for wrong in ([(1, "0" * 32)], [(2, etag)], [(1, etag), (2, etag)], [(1, "../data")]):
        assert await refusal(store.assemble(upload, wrong)) == "MissingParts"
    assert await finish(store, upload, [(1, f'"{etag}"')]) == digest_of(LAST)


async def test_every_step_can_be_repeated(store):
    upload, parts = await stage(store, FIRST, LAST)
    blobs = await asyncio.gather(*(store.assemble(upload, parts) for _ in range(3)))
    await asyncio.gather(*(store.publish(upload, blob) for blob in blobs))
    assert await finish(store, upload, parts) == digest_of(FIRST + LAST)
    await store.discard(upload)
    assert await read(store, digest_of(FIRST + LAST)) == FIRST + LAST


async def test_nothing_changes_the_bytes_once_they_are_hashed(store):
    upload, parts = await stage(store, LAST)
    blob = await store.assemble(upload, parts)
    assert await refusal(store.write_part(upload, 1, chunks(b"other"))) == "InvalidUploadId"
    assert await store.assemble(upload, []) == blob
    await store.publish(upload, blob)
    assert await read(store, blob.digest) == LAST


async def test_a_stored_blob_is_not_overwritten(store, raw):
    raw.write(blob_key(digest_of(LAST)), b"came first")
    assert await read(store, await put(store, LAST)) == b"came first"


async def test_a_discarded_upload_is_gone(store, raw):
    upload, parts = await stage(store, LAST)
    await store.discard(upload)
    assert await refusal(store.write_part(upload, 1, chunks(LAST))) == "InvalidUploadId"
    assert await refusal(store.assemble(upload, parts)) in ("InvalidUploadId", "MissingParts")
    assert await refusal(store.assemble(upload, [])) == "InvalidUploadId"
    assert await refusal(store.publish(upload, Assembled(digest_of(LAST), len(LAST)))) == "InvalidUploadId"
    assert await store.list_parts(upload) == []
    assert raw.keys() == set()


async def test_no_path_is_built_from_unchecked_text(store):
    upload, _ = await stage(store)
    assert await refusal(store.size("sha256:../../x")) == "InvalidDigest"
    assert await refusal(store.download_url("../x", "GET")) == "InvalidDigest"
    assert await refusal(store.begin_upload("../blobs")) == "InvalidUploadId"
    assert await refusal(store.discard(Staging("", "x"))) == "InvalidUploadId"
    for number in (0, -1, 10_001):
        assert await refusal(store.part_url(upload, number)) == "InvalidPartNumber"
        assert await refusal(store.write_part(upload, number, chunks(LAST))) == "InvalidPartNumber"


async def test_keys_that_are_not_blobs_are_neither_listed_nor_deleted(store, raw):
    digest = await put(store, LAST)
    foreign = {
        f"{BLOBS}README",
        f"{BLOBS}zz",
        f"{BLOBS}ab/{'cd' * 32}/data",
        f"{BLOBS}ab/{'ab' * 31}/data",
        f"{BLOBS}ab/{'ab' * 32}/data/inner",
        f"{BLOBS}AB/{'AB' * 32}/data",
        f"{BLOBS}cd/{'cd' * 32}",
        f"{BLOBS}ef/a b+ü&<",
        blob_key(digest) + ".bak",
    }
    for key in foreign:
        raw.write(key, b"x")
    assert [blob.digest for blob in await listed(store)] == [digest]
    await store.delete([digest], NO_DEADLINE)
    assert raw.keys() == foreign


async def test_delete_counts_absent_blobs_and_keeps_its_deadline(store, clock):
    kept, doomed, absent = await put(store, b"kept"), await put(store, b"doomed"), digest_of(b"absent")
    late = await store.delete([kept], clock.now() - 1)
    assert (list(late.deleted), list(late.failed), late.unknown) == ([], [kept], {})
    assert await store.delete([doomed, absent], clock.now()) == Deletion([doomed, absent])
    assert await store.delete([], clock.now()) == Deletion([])
    assert [blob.digest for blob in await listed(store)] == [kept]
    assert await read(store, await put(store, b"doomed")) == b"doomed"


async def test_sweep_removes_only_stale_uploads(store, raw, clock):
    digest = await put(store, b"published")
    kept, kept_parts = await stage(store, LAST)
    await stage(store, b"abandoned")
    await store.assemble(*await stage(store, b"joined, then abandoned"))
    for key in (
        f"{UPLOADS}temp-1",
        f"{UPLOADS}other/data",
        f"{UPLOADS}other/at",
        "docker/registry/v2/uploadsX",
    ):
        raw.write(key, b"x")
    before, keep = raw.keys(), frozenset({kept.id})
    assert await store.sweep_uploads(clock.now() - HOUR, keep, dry_run=False) == 0
    assert await store.sweep_uploads(clock.now() + HOUR, keep, dry_run=True) == 4
    assert raw.keys() == before
    assert await store.sweep_uploads(clock.now() + HOUR, keep, dry_run=False) == 4
    await store.sweep_versions(judge=None, dry_run=False)  # No blob has an old version to judge.
    last = await finish(store, kept, kept_parts)
    assert raw.keys() == {blob_key(digest), blob_key(last), "docker/registry/v2/uploadsX"}


@pytest.mark.parametrize("ahead", [48 * HOUR, -48 * HOUR])
async def test_a_sweep_judges_age_rightly_when_the_stores_clock_differs(store, raw, clock, ahead):
    clock.advance(ahead)
    upload, parts = await stage(store, LAST)
    blob = await store.assemble(upload, parts)
    raw.write(f"{UPLOADS}draft-1", b"x")
    assert await store.sweep_uploads(clock.now() + HOUR, frozenset(), dry_run=True) == 2
    assert await store.sweep_uploads(clock.now() - HOUR, frozenset(), dry_run=False) == 0
    await store.publish(upload, blob)
    assert await read(store, blob.digest) == LAST


async def test_the_marker(store, raw):
    assert await store.read_note(MARKER) is None
    for text in ("first", "zwölf\n"):
        await store.write_note(MARKER, text)
        assert await store.read_note(MARKER) == text
    assert raw.keys() == {MARKER}
    assert await listed(store) == []


async def append_all(store, *segments):
    upload, parts = Staging("abc123", ""), []
    for data in segments:
        upload, part = await store.append(upload, parts, chunks(data))
        parts.append(part)
    return upload, parts


@pytest.mark.parametrize("algorithm", ["sha256", "sha512"])
@pytest.mark.parametrize("sizes", [[1], [1, 2, 3], [5 * MIB], [MIB, 4 * MIB, 5, 6]], ids=str)
async def test_appended_segments_become_a_blob_and_leave_nothing_else(store, raw, sizes, algorithm):
    segments = [random_bytes(size, size) for size in sizes]
    upload, parts = await append_all(store, *segments)
    blob = await store.assemble_appended(upload, parts, algorithm)
    assert blob == await store.assemble_appended(upload, parts, algorithm)
    assert blob == Assembled(digest_of(b"".join(segments), algorithm), sum(sizes))
    await store.publish(upload, await store.assemble_appended(upload, parts, algorithm))
    await store.discard(upload)
    assert await store.rehash(blob.digest) == (blob.digest, sum(sizes))
    assert raw.keys() == {blob_key(blob.digest)}


@pytest.mark.parametrize("size", [3, 5 * MIB - 5])
async def test_a_segment_that_the_caller_did_not_keep_is_replaced(store, size):
    upload, parts = await append_all(store, b"first")
    upload, _ = await store.append(upload, parts, chunks(random_bytes(size, 1)))
    upload, last = await store.append(upload, parts, chunks(random_bytes(size, 2)))
    await store.publish(upload, blob := await store.assemble_appended(upload, [*parts, last], "sha256"))
    assert await read(store, blob.digest) == b"first" + random_bytes(size, 2)
    assert blob.digest == digest_of(b"first" + random_bytes(size, 2))


async def test_small_blobs_of_both_algorithms_are_put_listed_and_read_in_part(store, raw):
    digests = [digest_of(LAST), digest_of(LAST, "sha512")]
    for digest in digests:
        await store.put(digest, b"damaged")
        await store.put(digest, LAST)
        assert await read(store, digest) == b"damaged"
        await store.put(digest, LAST, replace=True)
        assert b"".join([chunk async for chunk in store.read(digest, range(4, 8))]) == LAST[4:8]
    assert [blob.digest for blob in await listed(store)] == digests
    assert raw.keys() >= {f"docker/registry/v2/blobs/sha512/{digests[1][7:9]}/{digests[1][7:]}/data"}
    assert (await store.delete(digests, NO_DEADLINE)).deleted == digests
    assert raw.keys() == set()
