"""A multipart upload, which is aborted if it fails.

A part is in memory only while it holds one of the client's slots, a semaphore that all uploads share.
"""

import asyncio
import contextlib
from collections.abc import Callable
from typing import IO

from aiohttp import Payload
from aiohttp.abc import AbstractStreamWriter
from pydantic import Field

from hold.client.blob import CHUNK_SIZE, Blob, Progress, Verifier
from hold.client.errors import ClientError, DigestMismatch, TransportError
from hold.client.http import exchange, parse_url
from hold.client.results import Result
from hold.client.retry import retrying
from hold.client.tasks import run_workers
from hold.client.xrpc import PATIENCE, Xrpc

PART_SIZE = 16 * 1024**2
MIN_PART_SIZE = 5 * 1024**2  # S3's rule for every part but the last
PARTS_AT_ONCE = 4

_MAX_PARTS = 10_000
_ABORT_SECONDS = 10


class _Started(Result):
    upload_id: str


class _PartUrl(Result):
    url: str
    method: str = "PUT"
    headers: dict[str, str] = Field(default_factory=dict)


class _PartBody(Payload):
    """Starts over each time it is written, because aiohttp repeats a PUT on a lost connection by itself."""

    _autoclose = True

    def __init__(self, chunks: list[bytes], advance: Callable[[int], None]) -> None:
        super().__init__(chunks)
        self._size = sum(map(len, chunks))
        self._advance = advance
        self._chunks_reported = 0

    async def write(self, writer: AbstractStreamWriter) -> None:
        for count, chunk in enumerate(self._value, start=1):
            async with asyncio.timeout(PATIENCE):  # aiohttp times only the reply
                await writer.write(chunk)
            if count > self._chunks_reported:
                self._chunks_reported = count
                self._advance(len(chunk))

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        return b"".join(self._value).decode(encoding, errors)


class Upload:
    def __init__(
        self, xrpc: Xrpc, slots: asyncio.Semaphore, blob: Blob, part_size: int, progress: Progress | None
    ) -> None:
        self._xrpc = xrpc
        self._slots = slots
        self._blob = blob
        self._part_size = max(part_size, -(-blob.size // _MAX_PARTS))
        self._progress = progress
        self._verifier = Verifier(blob.digest, blob.size)
        self._reading = asyncio.Lock()
        self._parts_read = 0
        self._bytes_sent = 0
        self._etags: dict[int, str] = {}

    async def run(self) -> None:
        request = {"digest": self._blob.digest, "size": self._blob.size}
        upload_id = _Started.parse(await self._xrpc.call("initiateUpload", body=request)).upload_id
        try:
            with self._blob.open() as stream:
                await run_workers(PARTS_AT_ONCE, lambda: self._send_parts(upload_id, stream))
            self._verifier.finish()
            if self._verifier.size != self._blob.size:
                raise DigestMismatch(
                    f"{self._blob.digest} has fewer than the {self._blob.size} bytes expected"
                )
            parts = [{"partNumber": number, "etag": etag} for number, etag in sorted(self._etags.items())]
            request = {"uploadId": upload_id, "digest": self._blob.digest, "parts": parts}
            # The hold hashes it all, which can take longer than a gateway waits.
            await self._xrpc.call("completeUpload", body=request, patience=None, repeatable=True)
        except BaseException:
            with contextlib.suppress(ClientError, TimeoutError):  # if the abort fails, the upload expires
                async with asyncio.timeout(_ABORT_SECONDS):
                    await self._xrpc.call("abortUpload", body={"uploadId": upload_id})
            raise

    async def _send_parts(self, upload_id: str, stream: IO[bytes]) -> None:
        while True:
            async with self._slots:
                async with self._reading:
                    chunks = await asyncio.to_thread(self._read_part, stream)
                    if not chunks:
                        return
                    number = self._parts_read = self._parts_read + 1
                await self._send_part(upload_id, number, chunks)
                chunks.clear()  # free the memory before another part takes the slot

    def _read_part(self, stream: IO[bytes]) -> list[bytes]:
        chunks, room = [], self._part_size
        while room and (chunk := stream.read(min(room, CHUNK_SIZE))):
            self._verifier.add(chunk)
            chunks.append(chunk)
            room -= len(chunk)
        return chunks

    async def _send_part(self, upload_id: str, number: int, chunks: list[bytes]) -> None:
        request = {"uploadId": upload_id, "partNumber": number}
        target = _PartUrl.parse(await self._xrpc.call("getPartUploadUrl", body=request))
        try:
            url = parse_url(target.url)
        except ValueError:
            raise TransportError("the hold sent an upload URL that is not HTTP") from None
        body = _PartBody(chunks, self._advance)

        async def attempt() -> str:
            async with exchange(
                self._xrpc.session,
                target.method,
                url,
                patience=PATIENCE,
                data=body,
                headers=target.headers,
                skip_auto_headers=["Content-Type"],  # some stores count it into the signature
                allow_redirects=False,
            ) as response:
                if "ETag" not in response.headers:
                    raise TransportError(f"{url.origin()} took a part and gave no ETag")
                return response.headers["ETag"]

        self._etags[number] = await retrying(self._xrpc.retry, attempt, repeatable=True)

    def _advance(self, size: int) -> None:
        self._bytes_sent += size
        if self._progress:
            self._progress(self._bytes_sent)
