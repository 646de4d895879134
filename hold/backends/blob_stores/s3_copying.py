"""Copying staged bytes to a blob's final key. Stores differ in what they will copy, so there are three ways:

    whole      One CopyObject. Most stores refuse that above 5 GB, and Backblaze B2 counts those in thousands.
    in parts   UploadPartCopy, which Storj offers only on request. R2 takes no condition with it.
    by hand    The hold reads the bytes and writes them again, which every store allows.

The last two need a multipart upload to the final key. A sweep looks only under the uploads prefix, and would not find
that upload after a crash. So a small note among the staged objects holds its key and id.
"""

import secrets
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass

from hold.backends.blob_stores import layout
from hold.backends.blob_stores.groups import in_groups
from hold.backends.blob_stores.s3_client import Reply, S3Client
from hold.backends.blob_stores.s3_faults import NOT_IMPLEMENTED, S3Fault
from hold.backends.blob_stores.s3_multipart import Multipart
from hold.backends.blob_stores.s3_reading import ObjectReader, changed_meanwhile, read_text
from hold.base.errors import HoldError
from hold.base.quantities import MB, Size

_NOTE = "hold-copy-"
_COPY_PART = 512 * MB
_COPIES_AT_ONCE = 4
_PRECONDITION_FAILED = 412
_WILL_NOT_COPY = (400, 405, 413, NOT_IMPLEMENTED)


@dataclass(frozen=True)
class Copy:
    client: S3Client
    upload_id: str
    source: str
    etag: str
    """Of the bytes that were hashed. Empty if it is not known."""
    size: Size
    target: str

    async def run(self) -> None:
        is_small = self.size <= self.client.options.copy_limit
        # Storj copies a large object whole, so that is still worth a request.
        for way in (self._whole,) if is_small else (self._in_parts, self._whole):
            try:
                return await way()
            except S3Fault as fault:
                if fault.transient or not fault.store_status:
                    raise
                if await self.client.call_if_present("head_object", Key=self.source) is None:
                    raise layout.unknown_upload() from None
                if fault.store_status not in _WILL_NOT_COPY:
                    raise
        return await self._by_hand()

    @property
    def _copy_source(self) -> Reply:
        return {"CopySource": {"Bucket": self.client.options.bucket, "Key": self.source}}

    async def _whole(self) -> None:
        if self.etag and not self.client.misjudges_copy_conditions:
            try:
                await self.client.call(
                    "copy_object", Key=self.target, **self._copy_source, CopySourceIfMatch=self.etag
                )
                return
            except S3Fault as fault:
                if fault.store_status != _PRECONDITION_FAILED:
                    raise
            await self._require_unchanged()
            self.client.misjudges_copy_conditions = True
        else:
            await self._require_unchanged()
        await self.client.call("copy_object", Key=self.target, **self._copy_source)

    async def _require_unchanged(self) -> None:
        source = await self.client.call("head_object", Key=self.source)
        if self.etag and source.get("ETag", "").strip('"') != self.etag.strip('"'):
            raise changed_meanwhile()

    async def _in_parts(self) -> None:
        step = min(self.client.options.copy_limit, max(_COPY_PART, -(-self.size // layout.MAX_PART_NUMBER)))

        async def copy(start: int) -> tuple[int, str]:
            number = start // step + 1
            span = f"bytes={start}-{min(start + step, self.size) - 1}"
            reply = await self.client.call(
                "upload_part_copy",
                **multipart.params,
                **self._copy_source,
                PartNumber=number,
                CopySourceRange=span,
            )
            return number, reply["CopyPartResult"]["ETag"].strip('"')

        async with self._multipart() as multipart:
            parts = await in_groups(copy, range(0, self.size, step), _COPIES_AT_ONCE)
            await self._require_unchanged()
            await multipart.complete(parts)

    async def _by_hand(self) -> None:
        reader = ObjectReader(self.client, self.source, layout.unknown_upload, etag=self.etag)
        async with self._multipart() as multipart, aclosing(reader.chunks()) as chunks:
            await multipart.complete(await multipart.send_in_equal_parts(chunks, self.size))

    @asynccontextmanager
    async def _multipart(self) -> AsyncIterator[Multipart]:
        multipart = await Multipart.create(self.client, self.target)
        try:
            note = f"{layout.upload_key(self.upload_id)}/{_NOTE}{secrets.token_hex(8)}"
            await self.client.call("put_object", Key=note, Body=f"{self.target} {multipart.id}".encode())
            yield multipart
        except HoldError:
            with suppress(S3Fault):
                await multipart.abort()
            raise


async def abort_noted_copy(client: S3Client, key: str) -> None:
    """Call it before a staged object is deleted, as that may be the note of a copy."""
    if key.rpartition("/")[2].startswith(_NOTE) and (note := await read_text(client, key)):
        target, _, handle = note.partition(" ")
        if layout.digest_at(target) and handle:
            await Multipart(client, target, handle).abort()
