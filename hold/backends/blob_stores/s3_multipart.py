"""S3's multipart uploads."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from hold.backends.blob_stores import layout
from hold.backends.blob_stores.cutter import Cutter
from hold.backends.blob_stores.off_loop import consume
from hold.backends.blob_stores.s3_client import Reply, S3Client
from hold.backends.blob_stores.s3_faults import S3Fault, malformed
from hold.backends.blob_stores.s3_spool import Spool
from hold.backends.blob_stores.store import Part
from hold.base.quantities import Size

_PARTS_AT_ONCE = 2


@dataclass(frozen=True)
class Multipart:
    client: S3Client
    key: str
    id: str

    @classmethod
    async def create(cls, client: S3Client, key: str) -> Self:
        reply = await client.call("create_multipart_upload", Key=key, ContentType="application/octet-stream")
        if not reply.get("UploadId"):
            raise malformed("create_multipart_upload")
        return cls(client, key, str(reply["UploadId"]))

    @property
    def params(self) -> Reply:
        return {"Key": self.key, "UploadId": self.id}

    async def send_part(self, number: int, spool: Spool) -> str:
        return await spool.send(self.client, "upload_part", **self.params, PartNumber=number)

    async def send_in_equal_parts(self, chunks: AsyncIterable[bytes], size: Size) -> list[tuple[int, str]]:
        """Every store takes such parts. The next one is read while earlier ones are sent."""
        part_size = max(self.client.options.part_size, -(-size // layout.MAX_PART_NUMBER))
        stream = Cutter(chunks)
        sending: list[asyncio.Task[str]] = []
        try:
            while await stream.has_more() or not sending:  # S3 completes no upload without a part
                spool = Spool()
                try:
                    await consume(stream.take(part_size), spool.write)
                    if len(sending) >= _PARTS_AT_ONCE:
                        await sending[-_PARTS_AT_ONCE]
                except BaseException:
                    spool.close()
                    raise
                sending.append(asyncio.create_task(self._send_and_close(len(sending) + 1, spool)))
            return list(enumerate(await asyncio.gather(*sending), 1))
        finally:
            for task in sending:
                task.cancel()
            await asyncio.gather(*sending, return_exceptions=True)

    async def listed_parts(self, numbers: range | None = None) -> list[Part] | None:
        """Sorted by number, then age, then size. None once the upload is completed or aborted.

        Some stores go on listing a part that was replaced, so a number can appear twice. The last one is current.
        `numbers` costs one request, however many other parts there are.
        """
        listed: list[Reply] = []
        marker, limit = (numbers.start - 1, {"MaxParts": len(numbers)}) if numbers else (0, {})
        while reply := await self.client.call_if_present(
            "list_parts", **self.params, PartNumberMarker=marker, **limit
        ):
            listed += reply.get("Parts", [])
            if numbers or not reply.get("IsTruncated"):
                listed.sort(key=lambda part: (part["PartNumber"], part.get("LastModified"), part["Size"]))
                return [Part(part["PartNumber"], part["Size"], part["ETag"].strip('"')) for part in listed]
            if reply.get("NextPartNumberMarker", 0) <= marker:
                raise malformed("list_parts")
            marker = reply["NextPartNumberMarker"]
        return None

    async def first_part_time(self) -> datetime | None:
        reply = await self.client.call_if_present("list_parts", **self.params, MaxParts=1) or {}
        return next((part.get("LastModified") for part in reply.get("Parts", [])), None)

    async def complete(self, parts: Sequence[tuple[int, str]]) -> str | None:
        listed = [{"PartNumber": number, "ETag": f'"{etag}"'} for number, etag in parts]
        reply = await self.client.call(
            "complete_multipart_upload", **self.params, MultipartUpload={"Parts": listed}
        )
        return reply.get("ETag")

    async def abort(self) -> None:
        await self.client.call_if_present("abort_multipart_upload", **self.params)

    async def _send_and_close(self, number: int, spool: Spool) -> str:
        with closing(spool):
            return await self.send_part(number, spool)


async def list_multiparts(client: S3Client, prefix: str) -> AsyncGenerator[Reply, None]:
    """MinIO takes a prefix for a whole key, and so finds nothing. Without one, it lists those of every bucket."""
    found_any = False
    async for multipart in _list(client, {"Prefix": prefix}):
        found_any = True
        yield multipart
    if not found_any:
        with suppress(S3Fault):  # The keys may have rights for the prefix alone.
            async for multipart in _list(client, {}):
                listed = Multipart(client, multipart["Key"], multipart["UploadId"])
                if listed.key.startswith(prefix) and await listed.listed_parts(range(1, 2)) is not None:
                    yield multipart


async def _list(client: S3Client, scope: Reply) -> AsyncGenerator[Reply, None]:
    position: Reply = {}
    while True:
        size = client.options.list_page_size
        reply = await client.call("list_multipart_uploads", MaxUploads=size, **scope, **position)
        for multipart in reply.get("Uploads", []):
            yield multipart
        if not reply.get("IsTruncated"):
            return
        # Storj has no marker for upload ids.
        following = {
            name: mark for name in ("KeyMarker", "UploadIdMarker") if (mark := reply.get("Next" + name))
        }
        if not following or following == position:
            raise malformed("list_multipart_uploads")
        position = following
