"""Uploads through the registry API. They go to one repository, and their bytes arrive in order.

The bytes are cut into segments. The database lists those that storage has, so any replica can go on from there.
"""

from collections.abc import AsyncIterable, AsyncIterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from hold.backends.blob_stores.cutter import Cutter
from hold.backends.blob_stores.layout import MAX_PART_NUMBER, missing_blob
from hold.backends.blob_stores.store import BlobStore, Part
from hold.backends.db.base import Database
from hold.base.clock import MINUTE, Clock
from hold.base.digest import Digest, algorithm_of, digest_of
from hold.base.errors import HoldError, NotFound, RateLimited, TooLarge, Unavailable
from hold.base.quantities import MB, NO_BYTES, Size
from hold.images.uploads.admission import Metered, UploadAdmission
from hold.images.uploads.service import Uploads, wrong_digest
from hold.policy.quota.budget import QuotaExceeded
from hold.records.blob_lifetime import open_uploads
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.open_uploads import Upload
from hold.records.blob_lifetime.transitions import record_mount
from hold.records.ledger.repository_blobs import Place, link_blob
from hold.records.removals.takedowns import require_not_taken_down

_SMALL_BLOB = MB
"""One that comes whole in one request is hashed in memory, and not staged."""
_ABANDONED_AFTER = 10 * MINUTE


class Body(NamedTuple):
    chunks: AsyncIterable[bytes]
    length: Size | None = None
    start: int | None = None
    """Where in the blob the client says that these bytes belong."""


class WrongOffset(HoldError):
    status = 416

    def __init__(self, received: Size, start: int) -> None:
        super().__init__(
            "WrongOffset", f"the upload has {received} bytes, so a chunk cannot start at {start}"
        )
        self.received = received


@dataclass(frozen=True)
class UploadSessions:
    """The caller has checked that the owner of each place may write, and is the one who asks."""

    db: Database
    clock: Clock
    store: BlobStore
    finder: BlobFinder
    admission: UploadAdmission
    uploads: Uploads

    async def start(self, place: Place, digest: Digest | None = None) -> Upload:
        upload = self.uploads.new(place.owner, digest, place.repository)
        await self._admit_new(place)
        await self.admission.check(upload, NO_BYTES)
        try:
            await self.uploads.open(upload)
        except RateLimited:
            for abandoned in await self._abandoned(upload):
                if await self.uploads.abort_if_idle(abandoned, only_if_unchanged=True):
                    break
            await self.uploads.open(upload)
        return upload

    async def received(self, upload: Upload) -> Size:
        return _size_of(await open_uploads.segments_of(self.db, upload.id))

    async def append(self, upload: Upload, body: Body) -> Size:
        """Returns the bytes received in all. If the body breaks off, `received` says where to go on."""
        async with self.uploads.sole_use(upload) as upload:
            segments = await self._segments_before(upload, body)
            _, segments = await self._append(upload._replace(digest=None), segments, body)
        return _size_of(segments)

    async def finish(self, upload: Upload, digest: Digest, body: Body) -> None:
        """A refusal by quota or a wrong hash drops the upload."""
        await require_not_taken_down(self.db, upload.user)
        async with self.uploads.sole_use(upload) as upload:
            if upload.digest == digest and not upload.mid_chunk and await self.received(upload):
                body = Body(
                    _nothing(), NO_BYTES
                )  # This request came before, and failed after its bytes were in.
            segments, data = await self._segments_before(upload, body), b""
            upload = upload._replace(digest=digest)
            if segments or not _is_small(body):
                upload, segments = await self._append(upload, segments, body)
            else:
                data = await _read(body)
            await self._make_way(upload, _size_of(segments) + Size(len(data)))
            if segments:
                blob = await self.store.assemble_appended(upload.staging, segments, algorithm_of(digest))
                await self.uploads.publish_staged(upload, blob)
            elif (actual := digest_of(data, algorithm_of(digest))) == digest:
                await self.uploads.publish_bytes(upload, digest, data, is_open=True)
            else:
                await self.uploads.drop(upload)
                raise wrong_digest(actual, digest)

    async def upload_whole(self, place: Place, digest: Digest, body: Body) -> None:
        if not _is_small(body):
            upload = await self.start(place, digest)
            try:
                await self.finish(upload, digest, body)
            except Exception:  # The client has no address at which to go on.
                with suppress(HoldError):
                    await self.uploads.abort(upload)
                raise
            return
        await self._admit_new(place)
        data = await _read(body)
        if (actual := digest_of(data, algorithm_of(digest))) != digest:
            raise wrong_digest(actual, digest)
        await self._make_way(self.uploads.new(place.owner, digest), Size(len(data)))
        await self.uploads.store_for(place.owner, digest, data, place.repository)

    async def mount(self, place: Place, digest: Digest) -> bool:
        """Add a blob that the owner may read elsewhere, as if they had uploaded it. False if it is not stored."""
        if (size := await self.finder.locate(digest)) is None:
            return False
        await self._admit_new(place)
        upload = await self._make_way(self.uploads.new(place.owner, digest, place.repository), size)

        async def admit() -> None:
            async with self.db.write() as tx:
                await self.admission.admit(tx, upload, size)
                if not await record_mount(tx, place.owner, digest, size, self.clock.now()):
                    raise missing_blob(digest)
                await link_blob(tx, place, digest, self.clock.now())

        try:
            await self.admission.making_room(admit)
        except NotFound:
            return False
        return True

    async def _admit_new(self, place: Place) -> None:
        await require_not_taken_down(self.db, place.owner)
        await self.admission.quota.admit_to_repository(self.db, place, NO_BYTES, None)

    async def _abandoned(self, upload: Upload) -> list[Upload]:
        """The user's other uploads that may make way, oldest first. Those that a request is using will refuse to.

        A client that is interrupted leaves its uploads open, and starts new ones.
        """
        cutoff = self.clock.now() - _ABANDONED_AFTER
        others = [
            each
            for each in await open_uploads.uploads_of(self.db, upload.user)
            if each.id != upload.id
            and each.repository is not None
            and (each.mid_chunk or each.touched_at <= cutoff)
        ]
        return sorted(others, key=lambda each: each.touched_at)

    async def _segments_before(self, upload: Upload, body: Body) -> list[Part]:
        segments = await open_uploads.segments_of(self.db, upload.id)
        if body.start is not None and body.start != _size_of(segments):
            raise WrongOffset(_size_of(segments), body.start)
        return segments

    async def _append(self, upload: Upload, segments: list[Part], body: Body) -> tuple[Upload, list[Part]]:
        """The part after the last segment reserves room for the rest of the body."""
        stream, expected, is_unbounded = Cutter(body.chunks), body.length or NO_BYTES, body.length is None
        upload, has_ended = upload._replace(mid_chunk=1), True

        async def reserve(size: Size) -> None:
            await self._reserve(upload, segments, size, may_grow=is_unbounded)

        if expected:
            self._require_segments(segments, expected)
            await reserve(expected)
        try:
            while await stream.has_more():
                self._require_segments(segments, Size(1))
                room = self.store.segment_size - _size_of(segments) % self.store.segment_size
                chunks = Metered(stream.take(room), expected, reserve)
                staging, segment = await self.store.append(upload.staging, segments, chunks)
                segments, expected = [*segments, segment], max(NO_BYTES, expected - segment.size)
                has_ended = segment.size < room
                upload = upload._replace(handle=staging.handle, mid_chunk=int(not has_ended))
                await self._reserve(upload, segments, expected, may_grow=is_unbounded and not has_ended)
            if not has_ended:  # The body ended with a full segment.
                await self._reserve(upload._replace(mid_chunk=0), segments, NO_BYTES, may_grow=False)
        except QuotaExceeded:
            await self.uploads.drop(upload)  # Here, as the database may not have its handle.
            raise
        except Exception:
            with suppress(Unavailable):
                async with self.db.write() as tx:
                    await open_uploads.note_broken_off(tx, upload.id)
            raise
        return upload, segments

    async def _reserve(self, upload: Upload, segments: Sequence[Part], more: Size, *, may_grow: bool) -> None:
        """Record the last segment, and reserve `more` bytes after it."""
        upload = await self._make_way(upload, _size_of(segments) + more, may_grow=may_grow)
        sizes = {each.number: each.size for each in segments[-1:]} | {len(segments) + 1: more}
        await self.admission.reserve(upload, sizes, segments[-1] if segments else None)

    async def _make_way(self, upload: Upload, size: Size, *, may_grow: bool = False) -> Upload:
        """Abort abandoned uploads if that lets this one fit. Returns it, with what is excused of it."""
        upload = await self.admission.excused(upload, size, may_grow=may_grow)
        abandoned = await self._abandoned(upload)
        if not (abandoned and await self.admission.is_oversized(upload, size)):
            return upload
        sizes = [(await open_uploads.part_sizes(self.db, each.id)).values() for each in abandoned]
        may_help = any(each.excused for each in abandoned) or not await self.admission.is_oversized(
            upload, size - sum((part for parts in sizes for part in parts), NO_BYTES)
        )
        for each in abandoned if may_help else ():
            if await self.uploads.abort_if_idle(each, only_if_unchanged=True):
                upload = await self.admission.excused(upload, size, may_grow=may_grow)
                if not await self.admission.is_oversized(upload, size):
                    break
        return upload

    def _require_segments(self, segments: Sequence[Part], more: Size) -> None:
        size = self.store.segment_size
        if len(segments) + -(-more // size) > MAX_PART_NUMBER:
            raise TooLarge(
                "PayloadTooLarge",
                f"an upload can have at most {MAX_PART_NUMBER} chunks, and each {size} bytes count as one more",
            )


def _size_of(segments: Sequence[Part]) -> Size:
    return sum((segment.size for segment in segments), NO_BYTES)


def _is_small(body: Body) -> bool:
    return body.length is not None and body.length <= _SMALL_BLOB


async def _read(body: Body) -> bytes:
    return b"".join([chunk async for chunk in body.chunks])


async def _nothing() -> AsyncIterator[bytes]:
    yield b""
