"""Uploads through XRPC. Their bytes arrive as numbered parts, in any order, and are joined at the end."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Sequence
from dataclasses import dataclass
from functools import partial

from hold.backends.blob_stores.layout import check_part_number
from hold.backends.blob_stores.store import Assembled, BlobStore, Part
from hold.backends.db.base import Database
from hold.base.digest import Digest, algorithm_of, has_digest
from hold.base.errors import BadRequest, TooLarge
from hold.base.quantities import GB, NO_BYTES, Size
from hold.images.uploads.admission import Metered, UploadAdmission
from hold.images.uploads.completions import completed_size
from hold.images.uploads.service import UploadBusy, Uploads
from hold.records.blob_lifetime import open_uploads
from hold.records.blob_lifetime.open_uploads import Upload
from hold.records.crew.access import Actor
from hold.records.removals.takedowns import require_not_taken_down

MAX_PART_SIZE = 5 * GB

# A repeated completion waits for the first, but not for so long that a gateway gives up on it too.
_COMPLETION_POLLS = 360
_COMPLETION_POLL_SECONDS = 0.25
_PARTS_IN_VIEW = 16


@dataclass(frozen=True)
class UploadParts:
    db: Database
    store: BlobStore
    admission: UploadAdmission
    uploads: Uploads

    async def part_url(self, upload: Upload, number: int) -> str:
        """Only the latest parts are looked at, so the cost is the same for each. `Uploads.sweep` looks at them all."""
        latest = range(max(1, check_part_number(number) - _PARTS_IN_VIEW), number + 1)
        if stored := await self.store.unseen_parts(upload.staging, latest):
            known = await open_uploads.part_sizes(self.db, upload.id, stored[0].number, stored[-1].number)
            await self.uploads.note_growth(upload, stored, known)
        await self.admission.reserve(upload, {})
        return await self.store.part_url(upload.staging, number)

    async def write_part(
        self, upload: Upload, number: int, chunks: AsyncIterable[bytes], length: Size | None
    ) -> Part:
        """Room is reserved before the bytes are taken, so parallel parts cannot pass the limit together."""
        check_part_number(number)
        before = (await open_uploads.part_sizes(self.db, upload.id, number, number)).get(number, NO_BYTES)
        await self._reserve(upload, number, length or NO_BYTES)

        async def counted() -> AsyncIterator[bytes]:
            metered = Metered(chunks, length or NO_BYTES, partial(self._reserve, upload, number))
            async for chunk in metered:
                yield chunk
            if metered.received != metered.reserved:
                await self._reserve(upload, number, metered.received)

        try:
            return await self.store.write_part(upload.staging, number, counted())
        except Exception:
            async with self.db.write() as tx:
                await open_uploads.set_part_sizes(tx, upload.id, {number: before})
            raise

    async def complete(
        self, upload_id: str, writer: Actor, digest: Digest, parts: Sequence[tuple[int, str]]
    ) -> Assembled:
        """A refusal by quota or a wrong hash drops the upload. After any other error it can be tried again.

        A caller who stopped waiting may ask again, and gets the outcome of the first request.
        """
        polls = 0
        while True:
            try:
                return await self._complete(await self.uploads.find(upload_id, writer), digest, sorted(parts))
            except UploadBusy:
                if (polls := polls + 1) == _COMPLETION_POLLS:
                    raise
            except BadRequest:
                if (size := await completed_size(self.db, upload_id, writer.did, digest)) is None:
                    raise
                await require_not_taken_down(self.db, writer.did)
                return Assembled(digest, size)
            await asyncio.sleep(_COMPLETION_POLL_SECONDS)

    async def _complete(self, upload: Upload, digest: Digest, parts: Sequence[tuple[int, str]]) -> Assembled:
        """Joining the parts cannot be undone, so every check that does not need the joined bytes comes first."""
        _check_listed(parts, digest)
        upload = upload._replace(digest=digest)
        async with self.uploads.sole_use(upload):
            await require_not_taken_down(self.db, upload.user)
            sizes = await self.uploads.refresh_sizes(upload)
            # Hashing is costly, so refuse first if the sizes of the parts already exceed the quota.
            size = sum((sizes.get(number, NO_BYTES) for number, _ in parts), NO_BYTES)
            await self.admission.check(upload, size)
            blob = await self.store.assemble(upload.staging, parts, algorithm_of(digest))
            await self.uploads.publish_staged(upload, blob)
            return blob

    async def _reserve(self, upload: Upload, number: int, size: Size) -> None:
        if size > MAX_PART_SIZE:
            raise TooLarge("PayloadTooLarge", f"a part can have at most {MAX_PART_SIZE} bytes")
        await self.admission.reserve(upload, {number: size})


def _check_listed(parts: Sequence[tuple[int, str]], digest: Digest) -> None:
    if not parts and not has_digest(b"", digest):
        raise BadRequest("MissingParts", f"no parts are listed, and {digest} is not the empty blob")
    for number, _ in parts:
        check_part_number(number)
    if len({number for number, _ in parts}) < len(parts):
        raise BadRequest("InvalidPartNumber", "a part number is listed twice")
