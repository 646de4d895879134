"""Reading objects. A read that breaks off goes on from where it stopped, as stores charge for each byte."""

import hashlib
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass

from hold.backends.blob_stores import layout
from hold.backends.blob_stores.disk_files import BLOCK
from hold.backends.blob_stores.off_loop import consume
from hold.backends.blob_stores.s3_client import Reply, S3Client
from hold.backends.blob_stores.s3_faults import FAILURES, TIMED_OUT, describe, malformed
from hold.backends.blob_stores.store import Assembled
from hold.base.digest import Algorithm, digest_from_hex
from hold.base.errors import HoldError, NotFound
from hold.base.quantities import Size

_OPERATION = "get_object"
_REMEMBERED_HASHES = 1024


class ObjectReader:
    """The bytes of one object, from `start` and before `stop`. They all come from the version with one ETag."""

    def __init__(
        self,
        client: S3Client,
        key: str,
        if_absent: Callable[[], HoldError],
        *,
        start: int = 0,
        stop: int | None = None,
        etag: str | None = None,
    ) -> None:
        self.etag = etag
        self._client = client
        self._key = key
        self._if_absent = if_absent
        self._position = start
        self._stop = stop

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        failures = 0
        while True:
            reply, began_at = await self._request(), self._position
            try:
                async with reply["Body"] as body:
                    while block := await self._client.next_block(body, BLOCK):
                        self._position += len(block)
                        yield block
                return
            except FAILURES as error:
                fault = describe(_OPERATION, error)
            failures = 1 if self._position > began_at else failures + 1
            is_stalled = fault.code == TIMED_OUT and self._position == began_at
            if is_stalled or failures == self._client.options.attempts:
                raise fault
            await self._client.back_off(failures - 1)

    async def _request(self) -> Reply:
        last = "" if self._stop is None else self._stop - 1
        wanted = {"Range": f"bytes={self._position}-{last}"} if self._position or self._stop else {}
        reply = await self._client.call_if_present(_OPERATION, Key=self._key, **wanted)
        if reply is None:
            raise self._if_absent()
        etag = reply.get("ETag", "")
        self.etag = self.etag or etag
        is_same_object = etag.strip('"') == self.etag.strip('"')
        if is_same_object and (
            not wanted or reply.get("ContentRange", "").startswith(f"bytes {self._position}-")
        ):
            return reply
        reply["Body"].close()
        raise malformed(_OPERATION) if is_same_object else changed_meanwhile()


@dataclass
class _HashSoFar:
    hasher: "hashlib._Hash"
    size: int = 0
    etag: str | None = None

    def update(self, block: bytes) -> None:
        self.hasher.update(block)
        self.size += len(block)


class StagedHashes:
    """Hashes staged objects. When a completion is tried again in this process, no byte is read a second time."""

    def __init__(self, client: S3Client) -> None:
        self._client = client
        self._known: dict[tuple[str, Algorithm], _HashSoFar] = {}

    async def of(self, key: str, algorithm: Algorithm) -> Assembled:
        so_far, is_whole = self._known.pop((key, algorithm), None), False
        if so_far:
            head = await self._client.call_if_present("head_object", Key=key)
            if head and head.get("ETag") == so_far.etag:
                is_whole = head.get("ContentLength") == so_far.size
            else:
                so_far = None
        so_far = so_far or _HashSoFar(hashlib.new(algorithm))
        reader = ObjectReader(self._client, key, layout.unknown_upload, start=so_far.size, etag=so_far.etag)
        try:
            if not is_whole:
                async with aclosing(reader.chunks()) as chunks:
                    await consume(chunks, so_far.update)
        except HoldError:
            self._remember((key, algorithm), so_far, reader)
            raise
        self._remember((key, algorithm), so_far, reader)
        return Assembled(
            digest_from_hex(so_far.hasher.hexdigest()), Size(so_far.size), reader.etag or "", key
        )

    def _remember(self, name: tuple[str, Algorithm], so_far: _HashSoFar, reader: ObjectReader) -> None:
        if reader.etag:
            so_far.etag, self._known[name] = reader.etag, so_far
        if len(self._known) > _REMEMBERED_HASHES:
            del self._known[next(iter(self._known))]


async def read_text(client: S3Client, key: str) -> str | None:
    reader = ObjectReader(client, key, lambda: NotFound("NotFound", f"{key} is not stored"))
    with suppress(NotFound):
        async with aclosing(reader.chunks()) as chunks:
            return b"".join([chunk async for chunk in chunks]).decode(errors="replace")
    return None


def changed_meanwhile() -> HoldError:
    return layout.storage_fault("an object in S3 was replaced while the hold was reading it")
