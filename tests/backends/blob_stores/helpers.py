import random
import secrets

from hold.backends.blob_stores.layout import LAST_DIGEST
from hold.base.digest import digest_of

MIB = 1024 * 1024
NO_DEADLINE = 2**60


def random_bytes(size, seed=0):
    return random.Random(seed).randbytes(size)


async def chunks(data, size=300_000):
    for start in range(0, len(data), size):
        yield data[start : start + size]


async def stage(store, *pieces):
    upload = await store.begin_upload(secrets.token_hex(16))
    parts = [await store.write_part(upload, number, chunks(piece)) for number, piece in enumerate(pieces, 1)]
    return upload, [(part.number, part.etag) for part in parts]


async def finish(store, upload, parts):
    blob = await store.assemble(upload, parts)
    await store.publish(upload, blob)
    await store.discard(upload)
    return blob.digest


async def put(store, *pieces):
    return await finish(store, *await stage(store, *pieces))


async def read(store, digest):
    return b"".join([chunk async for chunk in store.read(digest)])


def made_up_digests(count):
    return sorted(digest_of(str(number).encode()) for number in range(count))


async def listed(store):
    """Every listed blob in order, after checking that the pages tile all digests."""
    pages = sorted([page async for page in store.list_blobs()], key=lambda page: page.after)
    assert [page.after for page in pages] + [LAST_DIGEST] == [""] + [page.through for page in pages]
    for page in pages:
        assert len(page.blobs) <= 1000
        assert all(page.after < blob.digest <= page.through for blob in page.blobs)
    return [blob for page in pages for blob in page.blobs]
