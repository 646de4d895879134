"""Trying the ways in which one S3 store differs from another: versions, listings and the sizes of parts."""

import secrets
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial

from hold.backends.blob_stores.store import BlobStore
from hold.base.errors import BadRequest, HoldError
from hold.base.quantities import EPOCH, MB
from hold.ops.diagnosis import Diagnosis, failed, passed, warned
from hold.settings.storage import StorageSettings

# S3 takes no smaller part but the last, and R2 lets only the last differ.
_UNEQUAL_PARTS = (5 * MB, 5 * MB + 1, 1)


async def try_bucket(
    store: BlobStore, storage: StorageSettings, why_bytes_stay: str | None
) -> list[Diagnosis]:
    """`why_bytes_stay` is what the store said when a blob was deleted just now, if that freed nothing."""
    trials = {
        "storage versions": partial(
            _try_versions, store=store, storage=storage, why_bytes_stay=why_bytes_stay
        ),
        "storage order": partial(_try_order, store=store),
        "storage uploads": partial(_try_stale_uploads, store=store),
        "storage parts": partial(_try_unequal_parts, store=store, storage=storage),
    }
    found = []
    for name, trial in trials.items():
        try:
            found.append(await trial(name))
        except HoldError as error:
            found.append(warned(name, f"not tried: {error}", "Mend the failures above, and run this again."))
    return found


async def _try_versions(
    name: str, store: BlobStore, storage: StorageSettings, why_bytes_stay: str | None
) -> Diagnosis:
    if not await store.keeps_versions():
        return passed(name, "the bucket keeps no old versions")
    if storage.keep_versions:
        return passed(name, "the bucket keeps old versions of deleted blobs, as storage.keep_versions asks")
    if why_bytes_stay:
        fix = f"{why_bytes_stay[0].upper()}{why_bytes_stay[1:]}."
        return failed(name, "the bucket keeps old versions, so deleting a blob frees nothing", fix)
    return passed(
        name, "the bucket is versioned, and GC deletes old versions unless storage.keep_versions is set"
    )


async def _try_order(name: str, store: BlobStore) -> Diagnosis:
    if await store.lists_in_order():
        return passed(name, "the store lists keys in order")
    return warned(
        name,
        "the store lists keys in no order, so GC and check need up to 257 more requests",
        "Everything works as it is. On Storj, a project whose encryption Storj manages lists in order.",
    )


async def _try_stale_uploads(name: str, store: BlobStore) -> Diagnosis:
    try:
        await store.sweep_uploads(EPOCH, frozenset(), dry_run=True)
    except HoldError as error:
        fix = "Allow the keys s3:ListBucket and s3:ListBucketMultipartUploads."
        return failed(name, f"GC cannot find abandoned uploads, which cost money: {error}", fix)
    return passed(name, "GC can find abandoned uploads")


async def _try_unequal_parts(name: str, store: BlobStore, storage: StorageSettings) -> Diagnosis:
    if storage.takes_parts_itself:
        return passed(name, "parts pass through the hold, so they may have any size")

    async def zeros(size: int) -> AsyncIterator[bytes]:
        yield bytes(size)

    upload = await store.begin_upload(secrets.token_hex(16))
    try:
        parts = [await store.write_part(upload, n, zeros(size)) for n, size in enumerate(_UNEQUAL_PARTS, 1)]
        await store.assemble(upload, [(part.number, part.etag) for part in parts])
    except BadRequest:
        return warned(
            name,
            "the store refuses parts of unequal size, so a large layer from an AppView may fail",
            "Set storage.pass_through to `uploads`. Docker and hold.client work without it.",
        )
    finally:
        with suppress(HoldError):
            await store.discard(upload)
    return passed(name, "the store takes parts of unequal size")
