"""Uploads whose numbered parts pass through the hold. They may have any sizes, though R2 takes only equal ones.

S3 cannot read a part before its upload is complete. So each part is an object, `<uploads>/<id>/parts/<number>`.
To join them, the hold reads them in order, hashes them, and sends the bytes to the multipart upload in equal parts.
"""

import asyncio
import hashlib
from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from contextlib import aclosing, closing

from hold.backends.blob_stores import layout
from hold.backends.blob_stores.off_loop import consume
from hold.backends.blob_stores.s3_client import S3Client
from hold.backends.blob_stores.s3_faults import S3Fault
from hold.backends.blob_stores.s3_listing import list_objects
from hold.backends.blob_stores.s3_reading import ObjectReader
from hold.backends.blob_stores.s3_spool import Spool
from hold.backends.blob_stores.s3_staging import RECUT, S3Staging, blame_caller, choose_parts, data_key
from hold.backends.blob_stores.store import Assembled, Part, Staging
from hold.base.digest import Algorithm, digest_from_hex
from hold.base.errors import BadRequest
from hold.base.quantities import NO_BYTES


class S3Recutting:
    def __init__(self, client: S3Client, staging: S3Staging) -> None:
        self._client = client
        self._staging = staging

    async def begin(self, upload_id: str) -> Staging:
        return Staging(upload_id, RECUT + (await self._staging.begin(upload_id)).handle)

    async def write_part(self, upload: Staging, number: int, chunks: AsyncIterable[bytes]) -> Part:
        key = _part_key(upload, layout.check_part_number(number))
        with closing(Spool()) as spool:
            await consume(chunks, spool.write)
            if not await self._is_open(upload):
                raise layout.unknown_upload()
            return Part(number, spool.size, await spool.send(self._client, "put_object", Key=key))

    async def list_parts(self, upload: Staging) -> list[Part]:
        return await self._stored_parts(upload) if await self._is_open(upload) else []

    async def assemble(
        self, upload: Staging, parts: Sequence[tuple[int, str]], algorithm: Algorithm
    ) -> Assembled:
        if await self._is_open(upload):
            chosen = choose_parts(parts, await self._stored_parts(upload))
            if blob := await self._join(upload, chosen, algorithm):
                return blob
        return await self._staging.hashes.of(data_key(upload.id), algorithm)

    async def _join(self, upload: Staging, parts: Sequence[Part], algorithm: Algorithm) -> Assembled | None:
        """None if another attempt has joined the parts, or has discarded them."""
        hasher, size = hashlib.new(algorithm), sum((part.size for part in parts), NO_BYTES)
        try:
            async with aclosing(self._read(upload, parts, hasher)) as chunks:
                sent = await self._staging.multipart(upload).send_in_equal_parts(chunks, size)
            etag = await self._staging.join(upload, sent)
        except S3Fault as fault:
            if fault.code != "NoSuchUpload":
                raise blame_caller(fault) from None
            return None
        except BadRequest:
            if await self._is_open(upload):
                raise
            return None
        return (
            Assembled(digest_from_hex(hasher.hexdigest()), size, etag, data_key(upload.id)) if etag else None
        )

    async def _read(
        self, upload: Staging, parts: Sequence[Part], hasher: "hashlib._Hash"
    ) -> AsyncGenerator[bytes, None]:
        for part in parts:
            key = _part_key(upload, part.number)
            reader = ObjectReader(self._client, key, layout.unknown_upload, etag=part.etag)
            async with aclosing(reader.chunks()) as chunks:
                async for chunk in chunks:
                    await asyncio.to_thread(hasher.update, chunk)
                    yield chunk

    async def _is_open(self, upload: Staging) -> bool:
        listed = await self._staging.multipart(upload).listed_parts(range(1, 2))
        return listed is not None and not await self._staging.is_joined(upload)

    async def _stored_parts(self, upload: Staging) -> list[Part]:
        folder = _folder(upload)
        parts = [
            Part(int(name), stored.size, stored.etag)
            async for page in list_objects(self._client, folder)
            for stored in page.objects
            if (name := stored.key.removeprefix(folder)).isdecimal()
        ]
        return sorted(parts, key=lambda part: part.number)


def _folder(upload: Staging) -> str:
    return f"{layout.upload_key(upload.id)}/parts/"


def _part_key(upload: Staging, number: int) -> str:
    return f"{_folder(upload)}{number}"
