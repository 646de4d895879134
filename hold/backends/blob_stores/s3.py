"""Blobs in an S3 bucket, which clients reach through presigned URLs, or else through the hold.

A key counts as absent only if the bucket is known to exist. Not every store has conditional writes, so `publish`
checks that the key is absent and then copies. If two uploads race for one key, both write the same verified bytes.
"""

from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from contextlib import aclosing
from urllib.parse import urlsplit

from hold.backends.blob_stores import layout
from hold.backends.blob_stores.s3_appending import S3Appending
from hold.backends.blob_stores.s3_client import S3Client, malformed, stream
from hold.backends.blob_stores.s3_deleting import delete_blobs
from hold.backends.blob_stores.s3_listing import list_blobs
from hold.backends.blob_stores.s3_options import S3Options
from hold.backends.blob_stores.s3_staging import S3Staging
from hold.backends.blob_stores.signed_urls import UrlSigner
from hold.backends.blob_stores.store import (
    Assembled,
    BlobPage,
    BlobStore,
    Deletion,
    DownloadMethod,
    Part,
    Staging,
)
from hold.base.clock import MINUTE, Clock
from hold.base.digest import Algorithm, Digest
from hold.base.quantities import Instant, Size


class S3Store(BlobStore):
    # S3 takes a request for 15 minutes after its signing time, by a clock that may be 15 minutes behind ours.
    request_lifetime = 30 * MINUTE

    def __init__(self, options: S3Options, clock: Clock, signer: UrlSigner | None = None) -> None:
        """With a `signer`, clients get URLs of the hold, which passes the bytes through."""
        self._signer = signer
        self.segment_size = options.part_size
        self.location = f"s3://{options.bucket}"
        self._pull_zone = options.pull_zone
        self._client = S3Client(options, clock)
        self._staging = S3Staging(self._client)
        self._appending = S3Appending(self._client, self._staging)

    async def open(self) -> None:
        await self._client.open()

    async def close(self) -> None:
        self._appending.close()
        await self._client.close()

    async def size(self, digest: Digest) -> Size | None:
        reply = await self._client.call_if_present("head_object", Key=layout.blob_key(digest))
        if reply is None:
            return None
        if "ContentLength" not in reply:
            raise malformed("head_object")
        return Size(int(reply["ContentLength"]))

    async def read(self, digest: Digest, span: range | None = None) -> AsyncGenerator[bytes, None]:
        wanted = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
        reply = await self._client.call_if_present("get_object", Key=layout.blob_key(digest), **wanted)
        if reply is None:
            raise layout.missing_blob(digest)
        async with aclosing(stream(reply)) as chunks:
            async for chunk in chunks:
                yield chunk

    async def download_url(self, digest: Digest, method: DownloadMethod) -> str:
        if self._signer:
            return self._signer.download_url(digest, method)
        operation = "head_object" if method == "HEAD" else "get_object"
        url = await self._client.presign(operation, Key=layout.blob_key(digest))
        if not self._pull_zone:
            return url
        zone = urlsplit(self._pull_zone if "://" in self._pull_zone else f"https://{self._pull_zone}")
        return urlsplit(url)._replace(scheme=zone.scheme, netloc=zone.netloc).geturl()

    def list_blobs(self) -> AsyncGenerator[BlobPage, None]:
        return list_blobs(self._client)

    async def delete(self, digests: Sequence[Digest], start_by: Instant) -> Deletion:
        return await delete_blobs(self._client, digests, start_by)

    async def begin_upload(self, upload_id: str) -> Staging:
        return await self._staging.begin(upload_id)

    async def part_url(self, upload: Staging, number: int) -> str:
        if self._signer:
            return self._signer.part_url(upload, number)
        return await self._staging.part_url(upload, number)

    async def write_part(self, upload: Staging, number: int, chunks: AsyncIterable[bytes]) -> Part:
        return await self._staging.write_part(upload, number, chunks)

    async def list_parts(self, upload: Staging) -> list[Part]:
        return await self._staging.list_parts(upload)

    async def assemble(
        self, upload: Staging, parts: Sequence[tuple[int, str]], algorithm: Algorithm = "sha256"
    ) -> Assembled:
        return await self._staging.assemble(upload, parts, algorithm)

    async def append(
        self, upload: Staging, earlier: Sequence[Part], chunks: AsyncIterable[bytes]
    ) -> tuple[Staging, Part]:
        return await self._appending.append(upload, earlier, chunks)

    async def assemble_appended(
        self, upload: Staging, parts: Sequence[Part], algorithm: Algorithm
    ) -> Assembled:
        return await self._appending.assemble(upload, parts, algorithm)

    async def put(self, digest: Digest, data: bytes, *, replace: bool = False) -> None:
        if replace or await self.size(digest) is None:
            await self._client.call(
                "put_object", Key=layout.blob_key(digest), Body=data, ContentType="application/octet-stream"
            )

    async def publish(self, upload: Staging, blob: Assembled, *, replace: bool = False) -> None:
        if not replace and await self.size(blob.digest) is not None:
            return
        await self._staging.copy_to(layout.blob_key(blob.digest), upload, blob)
        # A copy is answered with 200 before it has finished, so the status proves nothing.
        if await self.size(blob.digest) != blob.size:
            raise layout.storage_fault("S3 did not store the copy that it acknowledged")

    async def discard(self, upload: Staging) -> None:
        self._appending.forget(upload.id)
        await self._staging.discard(upload)

    async def sweep_uploads(self, started_before: Instant, keep: frozenset[str], *, dry_run: bool) -> int:
        cutoff = Instant(started_before + await self._client.clock_lead())
        return await self._staging.sweep(cutoff, keep, dry_run=dry_run)

    async def read_note(self, key: str) -> str | None:
        return await self._client.read_text(key)

    async def write_note(self, key: str, text: str) -> None:
        await self._client.call("put_object", Key=key, Body=text.encode())
