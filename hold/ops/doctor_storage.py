"""Taking one small random blob through storage: write, read, presigned URLs, delete."""

import os
import secrets
from collections.abc import AsyncIterator
from contextlib import suppress

from hold.backends.blob_stores.store import BlobStore, Staging
from hold.base.clock import MINUTE, Clock
from hold.base.digest import digest_of
from hold.base.errors import HoldError, SetupError
from hold.ops.diagnosis import Diagnosis, failed, passed, warned
from hold.ops.doctor_bucket import try_bucket
from hold.ops.local import opened_store
from hold.protocol.identity.outbound import Outbound, OutboundError, Reply
from hold.protocol.repo.keys import PrivateKey
from hold.settings import Settings

_DISK_FIX = "Let the hold's user write to storage.root_dir, and make room there."
_S3_FIXES = {
    "write": "Check storage.endpoint, region, bucket and keys. They need s3:PutObject, s3:GetObject and s3:ListBucket.",
    "read": "Allow the keys s3:GetObject.",
    "list": "Allow the keys s3:ListBucket.",
    "presign": "Set storage.public_endpoint to the address at which clients reach the bucket, check "
    "storage.pull_zone, and make sure that this machine's clock is right.",
    "delete": "Allow the keys s3:DeleteObject and s3:AbortMultipartUpload.",
}


class _Wrong(Exception):
    """Storage answered, but not as it should."""


async def try_storage(
    settings: Settings, clock: Clock, key: PrivateKey | None, *, served: bool
) -> list[Diagnosis]:
    """`served` is whether the hold answers at its public URL. Signed URLs lead there, unless S3 serves them."""
    on_s3 = settings.storage.bucket is not None
    urls_lead_to_s3 = not settings.storage.is_served_by_the_hold
    outbound = Outbound(allow_private=False)
    found = []
    try:
        async with opened_store(settings, key or PrivateKey.generate(), clock) as store:
            probe = _Probe(store, outbound, clock, sends_parts=not settings.storage.takes_parts_itself)
            for step in (probe.write, probe.read, probe.list, probe.presign, probe.delete):
                name = f"storage {step.__name__}"
                if step == probe.presign and not (urls_lead_to_s3 or served):
                    fix = "Run this again once the hold answers at its public URL."
                    found.append(warned(name, "not tried, since the hold itself serves these URLs", fix))
                    continue
                try:
                    await step()
                    found.append(passed(name, store.location))
                except (HoldError, OutboundError, _Wrong) as error:
                    is_about_s3 = urls_lead_to_s3 if step == probe.presign else on_s3
                    found.append(failed(name, str(error), _fix(step.__name__, is_about_s3)))
                    if step == probe.write:
                        return found
            if on_s3:
                found += await try_bucket(store, settings.storage, probe.why_bytes_stay)
    except SetupError as error:
        found.append(failed("storage write", str(error), _fix("write", on_s3)))
    finally:
        await outbound.close()
    return found


def _fix(step: str, on_s3: bool) -> str:
    if on_s3:
        return _S3_FIXES[step]
    return (
        "Make the proxy pass /blobs and /uploads to the hold unchanged." if step == "presign" else _DISK_FIX
    )


class _Probe:
    def __init__(self, store: BlobStore, outbound: Outbound, clock: Clock, *, sends_parts: bool) -> None:
        self.why_bytes_stay: str | None = None
        self._store = store
        self._outbound = outbound
        self._clock = clock
        self._sends_parts = sends_parts
        self._data = os.urandom(64)
        self._digest = digest_of(self._data)

    async def write(self) -> None:
        async def chunks() -> AsyncIterator[bytes]:
            yield self._data

        upload = await self._store.begin_upload(secrets.token_hex(16))
        try:
            part = await self._store.write_part(upload, 1, chunks())
            await self._store.publish(upload, await self._store.assemble(upload, [(1, part.etag)]))
        finally:
            await self._discard(upload)

    async def read(self) -> None:
        if await self._store.read_whole(self._digest) != self._data:
            raise _Wrong("other bytes came back than were written")

    async def list(self) -> None:
        pages = self._store.list_blobs()
        try:
            await anext(pages)
        finally:
            await pages.aclose()

    async def presign(self) -> None:
        await self._fetch("HEAD", await self._store.download_url(self._digest, "HEAD"))
        if (await self._fetch("GET", await self._store.download_url(self._digest, "GET"))).body != self._data:
            raise _Wrong("a presigned URL gave other bytes than were written")
        if self._sends_parts:  # the hold takes parts only for uploads that it began itself
            upload = await self._store.begin_upload(secrets.token_hex(16))
            try:
                await self._fetch("PUT", await self._store.part_url(upload, 1), self._data)
            finally:
                await self._discard(upload)

    async def delete(self) -> None:
        outcome = await self._store.delete([self._digest], self._clock.now() + MINUTE)
        if cause := {**outcome.failed, **outcome.unknown}.get(self._digest):
            raise _Wrong(cause)
        self.why_bytes_stay = outcome.retained.get(self._digest)
        if await self._store.size(self._digest) is not None:
            raise _Wrong("the blob is still there after it was deleted")

    async def _fetch(self, method: str, url: str, body: bytes | None = None) -> Reply:
        reply = await self._outbound.request(method, url, body=body, trusted=True)
        if reply.status != 200:
            raise _Wrong(f"a presigned {method} was answered with {reply.status}")
        return reply

    async def _discard(self, upload: Staging) -> None:
        # If this fails, GC removes the upload later, and the `delete` step reports what is wrong.
        with suppress(HoldError):
            await self._store.discard(upload)
