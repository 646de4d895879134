"""Uploads in progress on S3.

An upload is a multipart upload to `<uploads>/<id>/data`. Only completing it writes that key, and it completes once,
so the bytes that are hashed there are the bytes that get published.

A blob too large for one copy request is published by a second multipart upload, to the blob's final key. `sweep`
looks only under `<uploads>`, and would not find that upload after a crash. So a small note beside `data` holds its
key and id.
"""

import asyncio
import hashlib
import secrets
from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from contextlib import aclosing, closing, suppress
from typing import Any

from hold.backends.blob_stores import layout
from hold.backends.blob_stores.off_loop import consume
from hold.backends.blob_stores.s3_client import Reply, S3Client, S3Fault, malformed, stream
from hold.backends.blob_stores.s3_listing import list_objects
from hold.backends.blob_stores.s3_spool import Spool
from hold.backends.blob_stores.store import Assembled, Part, Staging
from hold.base.clock import SECOND
from hold.base.digest import Algorithm, digest_from_hex
from hold.base.errors import BadRequest
from hold.base.quantities import MB, Instant, Size

_COPY_NOTE = "hold-copy-"
_COPY_PART = 512 * MB
_COPIES_AT_ONCE = 4


class S3Staging:
    def __init__(self, client: S3Client) -> None:
        self._client = client

    async def begin(self, upload_id: str) -> Staging:
        return Staging(upload_id, await self._create_multipart(data_key(upload_id)))

    async def part_url(self, upload: Staging, number: int) -> str:
        layout.check_part_number(number)
        return await self._client.presign("upload_part", **_multipart(upload), PartNumber=number)

    async def write_part(self, upload: Staging, number: int, chunks: AsyncIterable[bytes]) -> Part:
        layout.check_part_number(number)
        with closing(Spool()) as spool:
            await consume(chunks, spool.write)
            return await self.send_part(upload, number, spool)

    async def send_part(self, upload: Staging, number: int, spool: Spool) -> Part:
        try:
            etag = await spool.send(self._client, "upload_part", **_multipart(upload), PartNumber=number)
        except S3Fault as fault:
            raise _blame_caller(fault) from None
        return Part(number, spool.size, etag)

    async def list_parts(self, upload: Staging) -> list[Part]:
        latest = {part.number: part for part in await self._part_versions(upload) or []}
        return list(latest.values())

    async def assemble(
        self, upload: Staging, parts: Sequence[tuple[int, str]], algorithm: Algorithm
    ) -> Assembled:
        if (stored := await self._part_versions(upload)) is not None:
            await self._join(upload, [(number, etag.strip('"')) for number, etag in parts], stored)
        return await self.hash_staged(data_key(upload.id), algorithm)

    async def hash_staged(self, key: str, algorithm: Algorithm) -> Assembled:
        reply = await self._client.call_if_present("get_object", Key=key)
        if reply is None:
            raise layout.unknown_upload()
        hasher = hashlib.new(algorithm)
        async with aclosing(stream(reply)) as chunks:
            size = await consume(chunks, hasher.update)
        return Assembled(digest_from_hex(hasher.hexdigest()), Size(size), reply["ETag"], key)

    async def join(self, upload: Staging, parts: Sequence[tuple[int, str]]) -> str | None:
        """Returns the ETag of the whole, or None if an earlier attempt has joined the parts."""
        try:
            return await self._complete(parts, **_multipart(upload))
        except S3Fault as fault:
            if fault.code == "NoSuchUpload":
                return None
            raise _blame_caller(fault) from None

    async def copy_to(self, key: str, upload: Staging, blob: Assembled) -> None:
        staged = blob.place or data_key(upload.id)
        source: Reply = {"CopySource": {"Bucket": self._client.options.bucket, "Key": staged}}
        if blob.version:
            source["CopySourceIfMatch"] = blob.version
        try:
            if blob.size <= self._client.options.copy_limit:
                await self._client.call("copy_object", Key=key, **source)
            else:
                await self._copy_in_parts(key, upload, blob.size, source)
        except S3Fault:
            if await self._client.call_if_present("head_object", Key=staged) is None:
                raise layout.unknown_upload() from None
            raise

    async def abort(self, upload: Staging) -> None:
        if upload.handle:
            await self._abort(**_multipart(upload))

    async def discard(self, upload: Staging) -> None:
        await self.abort(upload)
        async for page in list_objects(self._client, layout.upload_key(upload.id) + "/"):
            for staged in page.objects:
                await self._remove(staged.key)

    async def sweep(self, started_before: Instant, keep: frozenset[str], *, dry_run: bool) -> int:
        swept = set()

        def take(key: str, started: float) -> bool:
            name = key.removeprefix(layout.UPLOADS).partition("/")[0]
            if not key.startswith(layout.UPLOADS) or not name or name in keep or started >= started_before:
                return False
            swept.add(name)
            return not dry_run

        async for multipart in self._list_multiparts():
            started = multipart.get("Initiated")  # if the store gives no start time, the upload is kept
            if started and take(multipart["Key"], started.timestamp() * SECOND):
                await self._abort(Key=multipart["Key"], UploadId=multipart["UploadId"])
        async for page in list_objects(self._client, layout.UPLOADS):
            for staged in page.objects:
                if take(staged.key, staged.modified_at):
                    await self._remove(staged.key)
        return len(swept)

    async def _part_versions(self, upload: Staging) -> list[Part] | None:
        """Every listed part, sorted by number, then age, then size. None once the upload is completed or aborted.

        Some stores go on listing a part that was replaced, so a number can appear twice. The last one is current.
        """
        listed: list[Reply] = []
        marker = 0
        while reply := await self._client.call_if_present(
            "list_parts", **_multipart(upload), PartNumberMarker=marker
        ):
            listed += reply.get("Parts", [])
            if not reply.get("IsTruncated"):
                listed.sort(key=lambda part: (part["PartNumber"], part.get("LastModified"), part["Size"]))
                return [Part(part["PartNumber"], part["Size"], part["ETag"].strip('"')) for part in listed]
            if reply.get("NextPartNumberMarker", 0) <= marker:
                raise malformed("list_parts")
            marker = reply["NextPartNumberMarker"]
        return None

    async def _join(self, upload: Staging, parts: Sequence[tuple[int, str]], stored: Sequence[Part]) -> None:
        present = {(part.number, part.etag) for part in stored}
        for number, etag in parts:
            if (number, etag) not in present:
                raise layout.missing_part(number)
        try:
            if not parts:  # S3 completes no upload without a part
                empty = await self._client.call("upload_part", **_multipart(upload), PartNumber=1, Body=b"")
                parts = [(1, empty["ETag"].strip('"'))]
        except S3Fault as fault:
            if fault.code != "NoSuchUpload":  # S3 answers that if an earlier attempt completed the upload
                raise _blame_caller(fault) from None
        else:
            await self.join(upload, parts)

    async def _copy_in_parts(self, key: str, upload: Staging, size: Size, source: Reply) -> None:
        target = {"Key": key, "UploadId": await self._create_multipart(key)}
        step = min(self._client.options.copy_limit, max(_COPY_PART, -(-size // layout.MAX_PART_NUMBER)))

        async def copy(number: int, start: int) -> tuple[int, str]:
            span = f"bytes={start}-{min(start + step, size) - 1}"
            reply = await self._client.call(
                "upload_part_copy", **target, **source, PartNumber=number, CopySourceRange=span
            )
            return number, reply["CopyPartResult"]["ETag"].strip('"')

        try:
            note = f"{layout.upload_key(upload.id)}/{_COPY_NOTE}{secrets.token_hex(8)}"
            await self._client.call("put_object", Key=note, Body=f"{key} {target['UploadId']}".encode())
            spans = list(enumerate(range(0, size, step), 1))
            parts = []
            for first in range(0, len(spans), _COPIES_AT_ONCE):
                copies = (copy(*span) for span in spans[first : first + _COPIES_AT_ONCE])
                for result in await asyncio.gather(*copies, return_exceptions=True):
                    if isinstance(result, BaseException):
                        raise result
                    parts.append(result)
            await self._complete(parts, **target)
        except S3Fault:
            with suppress(S3Fault):
                await self._abort(**target)
            raise

    async def _create_multipart(self, key: str) -> str:
        reply = await self._client.call(
            "create_multipart_upload", Key=key, ContentType="application/octet-stream"
        )
        if not reply.get("UploadId"):
            raise malformed("create_multipart_upload")
        return str(reply["UploadId"])

    async def _complete(self, parts: Sequence[tuple[int, str]], **target: str) -> str | None:
        listed = [{"PartNumber": number, "ETag": f'"{etag}"'} for number, etag in parts]
        reply = await self._client.call(
            "complete_multipart_upload", **target, MultipartUpload={"Parts": listed}
        )
        return reply.get("ETag")

    async def _abort(self, **target: str) -> None:
        await self._client.call_if_present("abort_multipart_upload", **target)

    async def _remove(self, key: str) -> None:
        is_note = key.rpartition("/")[2].startswith(_COPY_NOTE)
        if is_note and (note := await self._client.read_text(key)):
            target, _, handle = note.partition(" ")
            if layout.digest_at(target) and handle:
                await self._abort(Key=target, UploadId=handle)
        await self._client.call_if_present("delete_object", Key=key)

    async def _list_multiparts(self) -> AsyncGenerator[Reply, None]:
        position: dict[str, str] = {}
        while True:
            reply = await self._client.call(
                "list_multipart_uploads",
                Prefix=layout.UPLOADS,
                MaxUploads=self._client.options.list_page_size,
                **position,
            )
            for multipart in reply.get("Uploads", []):
                yield multipart
            if not reply.get("IsTruncated"):
                return
            following = {name: reply.get("Next" + name, "") for name in ("KeyMarker", "UploadIdMarker")}
            if following == position:
                raise malformed("list_multipart_uploads")
            position = following


def data_key(upload_id: str) -> str:
    return layout.upload_key(upload_id) + "/data"


def _multipart(upload: Staging) -> dict[str, Any]:
    return {"Key": data_key(upload.id), "UploadId": upload.handle}


def _blame_caller(fault: S3Fault) -> Exception:
    """The caller's mistake that an error code stands for, or else the fault itself."""
    match fault.code:
        case "NoSuchUpload":
            return layout.unknown_upload()
        case "InvalidPart" | "InvalidPartOrder":
            return BadRequest("MissingParts", "the storage does not have these parts in this order")
        case "EntityTooSmall":
            return BadRequest("CompletionFailed", "on S3 every part but the last must be at least 5 MiB")
        case "EntityTooLarge":
            return BadRequest("UploadFailed", "this is more than the storage takes in one part or blob")
    return fault
