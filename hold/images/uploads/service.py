"""An upload from start to finish. Its bytes count against its owner's limit for uploads as they arrive."""

import asyncio
import re
import secrets
from collections import defaultdict
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

import structlog

from hold.backends.blob_stores.layout import check_part_number
from hold.backends.blob_stores.store import Assembled, BlobStore, Part
from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import PREFIX, Digest, digest_of, parse_digest
from hold.base.errors import BadRequest, HoldError, NotFound, RateLimited, TooLarge, Unavailable
from hold.base.quantities import GB, MB, NO_BYTES, Instant, Size
from hold.images.manifests.completion import ManifestCompleter
from hold.images.trash.service import Trash
from hold.policy.quota.budget import QuotaExceeded
from hold.policy.quota.enforcement import QuotaEnforcer, TrashInTheWay
from hold.records.blob_lifetime import open_uploads
from hold.records.blob_lifetime.open_uploads import Upload
from hold.records.blob_lifetime.queries import blob_row
from hold.records.blob_lifetime.transitions import begin_publishing, record_upload
from hold.records.crew.access import Actor
from hold.records.ownership.service import StorageOwnership
from hold.records.removals.takedowns import require_not_taken_down
from hold.settings.model import UploadSettings

log = structlog.get_logger()

MAX_PART_SIZE = 5 * GB

_TEMPORARY_NAME = re.compile(r"(?!.*\.\.)[A-Za-z0-9_][A-Za-z0-9_.:/=+-]*")
_RECHECK_BYTES = 8 * MB
_ROOM_ATTEMPTS = 4
_COLLECTION_POLLS = 100
_COLLECTION_POLL_SECONDS = 0.05


class Uploads:
    def __init__(
        self,
        db: Database,
        store: BlobStore,
        ownership: StorageOwnership,
        quota: QuotaEnforcer,
        trash: Trash,
        completer: ManifestCompleter,
        clock: Clock,
        settings: UploadSettings,
    ) -> None:
        self._db = db
        self._store = store
        self._ownership = ownership
        self._quota = quota
        self._trash = trash
        self._completer = completer
        self._clock = clock
        self._settings = settings
        self._inherited: frozenset[str] = frozenset()

    async def note_inherited(self) -> None:
        """Call it at the start. If this database is a copy, the uploads that are open now may be the real hold's."""
        self._inherited = frozenset(upload.id for upload in await open_uploads.all_uploads(self._db))

    async def start(self, writer: Actor, name: str, size: Size | None) -> str:
        writer.require_writer()
        user, digest = writer.did, _announced_digest(name)
        await require_not_taken_down(self._db, user)
        upload = Upload(secrets.token_hex(16), user, "", digest, self._clock.now())
        if size is None and digest and (known := await blob_row(self._db, digest)):
            size = known.size
        await self._making_room(lambda: self._admit(self._db, upload, size or NO_BYTES))
        await self._require_free_slot(self._db, user)
        return (await self._open(upload)).id

    async def store_for(self, user: Did, data: bytes) -> None:
        """Upload a small blob in a user's name. Raises QuotaExceeded or RateLimited as their own upload would."""
        digest = digest_of(data)
        upload = await self._open(Upload(secrets.token_hex(16), user, "", digest, self._clock.now()))

        async def chunks() -> AsyncIterator[bytes]:
            yield data

        try:
            part = await self.write_part(upload, 1, chunks(), Size(len(data)))
            await self.complete(upload, digest, [(1, part.etag)])
        except HoldError:
            await self._abort_if_idle(upload)
            raise

    async def find(self, upload_id: str, writer: Actor | None) -> Upload:
        """`writer` must own the upload. It is None when a signed URL vouches for the caller."""
        if writer:
            writer.require_writer()
        upload = await open_uploads.find_upload(self._db, upload_id)
        if (
            upload is None
            or (writer and writer.did != upload.user)
            or self._has_expired(upload, self._clock.now())
        ):
            raise _no_such_upload()
        return upload

    async def part_url(self, upload: Upload, number: int) -> str:
        check_part_number(number)
        await self._refresh(upload)
        await self._admit_parts(upload, {})
        return await self._store.part_url(upload.staging, number)

    async def write_part(
        self, upload: Upload, number: int, chunks: AsyncIterable[bytes], length: Size | None
    ) -> Part:
        """Room is reserved before the bytes are taken, so parallel parts cannot pass the limit together."""
        check_part_number(number)
        before = (await open_uploads.part_sizes(self._db, upload.id)).get(number, NO_BYTES)
        await self._reserve(upload, number, length or NO_BYTES)

        async def counted() -> AsyncIterator[bytes]:
            reserved, received = length or NO_BYTES, NO_BYTES
            async for chunk in chunks:
                received += Size(len(chunk))
                if received > reserved + _RECHECK_BYTES:
                    await self._reserve(upload, number, reserved := received)
                yield chunk
            if received != reserved:
                await self._reserve(upload, number, received)

        try:
            return await self._store.write_part(upload.staging, number, counted())
        except Exception:
            async with self._db.write() as tx:
                await open_uploads.set_part_sizes(tx, upload.id, {number: before})
            raise

    async def complete(self, upload: Upload, digest: Digest, parts: Sequence[tuple[int, str]]) -> Assembled:
        """A refusal by quota or a wrong hash drops the upload. After any other error it can be tried again.

        Joining the parts cannot be undone, so every check that does not need the joined bytes comes first.
        """
        if not parts and digest != digest_of(b""):
            raise BadRequest("MissingParts", f"no parts are listed, and {digest} is not the empty blob")
        for number, _ in parts:
            check_part_number(number)
        if len({number for number, _ in parts}) < len(parts):
            raise BadRequest("InvalidPartNumber", "a part number is listed twice")
        async with self._sole_use(upload):
            try:
                return await self._complete(upload._replace(digest=digest), digest, sorted(parts))
            except QuotaExceeded:
                await self._drop(upload)
                raise

    async def abort(self, upload: Upload) -> None:
        async with self._sole_use(upload):
            await self._drop(upload)

    async def abort_all(self, user: Did) -> Size:
        """Returns the pending bytes that this frees."""
        before = await open_uploads.staged_bytes(self._db, user)
        for upload in await open_uploads.uploads_of(self._db, user):
            await self._abort_if_idle(upload)
        return max(NO_BYTES, before - await open_uploads.staged_bytes(self._db, user))

    async def sweep(self, *, dry_run: bool = False) -> int:
        """Abort the expired uploads. Then, largest first, abort the uploads that their owner has no room for."""
        now = (
            self._clock.now()
        )  # Read first, so that an upload which is used after the snapshot has not expired.
        async with self._db.snapshot() as snapshot:
            uploads = await open_uploads.all_uploads(snapshot)
        expired = {upload for upload in uploads if self._has_expired(upload, now)}
        sizes = {upload: await self._size(upload, ask_storage=upload not in expired) for upload in uploads}
        aborted = 0
        # An upload that should be aborted may stay, in a dry run or because it is busy. Its bytes are then excused,
        # so that they do not make its owner's other uploads look too large.
        excused: defaultdict[Did, Size] = defaultdict(lambda: NO_BYTES)
        for upload in sorted(uploads, key=lambda upload: (upload not in expired, -sizes[upload])):
            if upload in expired or await self._is_oversized(upload, sizes[upload] - excused[upload.user]):
                gone = not dry_run and await self._abort_if_idle(upload)
                aborted += gone or dry_run
                excused[upload.user] += NO_BYTES if gone else sizes[upload]
        return aborted

    async def sweep_strays(self, *, dry_run: bool) -> int:
        """Remove what storage holds for uploads that the database does not know."""
        async with self._db.snapshot() as snapshot:
            known = frozenset(upload.id for upload in await open_uploads.all_uploads(snapshot))
        return await self._store.sweep_uploads(
            self._clock.now() - self._settings.expiry, known, dry_run=dry_run
        )

    async def _open(self, upload: Upload) -> Upload:
        staging = await self._store.begin_upload(upload.id)
        upload = upload._replace(handle=staging.handle)
        try:
            async with self._db.write() as tx:
                await self._require_free_slot(tx, upload.user)
                await open_uploads.add_upload(tx, upload)
        except Exception:
            with suppress(Unavailable):
                await self._store.discard(staging)
            raise
        return upload

    async def _complete(self, upload: Upload, digest: Digest, parts: Sequence[tuple[int, str]]) -> Assembled:
        await require_not_taken_down(self._db, upload.user)
        sizes = await self._refresh(upload)
        # Hashing is costly, so refuse first if the sizes of the parts already exceed the quota.
        size = sum((sizes.get(number, NO_BYTES) for number, _ in parts), NO_BYTES)
        await self._making_room(lambda: self._admit(self._db, upload, size))
        blob = await self._store.assemble(upload.staging, parts)
        if blob.digest != digest:
            await self._drop(upload)
            raise BadRequest("InvalidDigest", f"the uploaded bytes hash to {blob.digest}, not {digest}")
        await self._ownership.renew_once()
        await self._making_room(lambda: self._begin_publishing(upload, blob))
        stored_size = await self._store.size(digest)
        existed = stored_size is not None
        is_damaged = existed and (stored_size != blob.size or not await self._is_intact(digest))
        if is_damaged:
            log.warning("an upload replaces a damaged blob", digest=digest)
        await self._store.publish(upload.staging, blob, replace=is_damaged)
        async with self._db.write() as tx:
            if not await open_uploads.drop_upload(tx, upload.id):
                raise _no_such_upload()
            await record_upload(tx, upload.user, digest, blob.size, self._clock.now(), existed=existed)
        await self._discard(upload)
        with suppress(Unavailable):  # The upload has succeeded, and the next GC run will do this.
            await self._completer.blob_uploaded(digest)
        return blob

    async def _is_intact(self, digest: Digest) -> bool:
        try:
            return (await self._store.rehash(digest)).digest == digest
        except NotFound:
            return False

    async def _making_room(self, admit: Callable[[], Awaitable[None]]) -> None:
        """Call `admit`, and again after collecting any trash that is in its way. Another upload may take that room."""
        for attempts_left in reversed(range(_ROOM_ATTEMPTS)):
            try:
                await admit()
                return
            except TrashInTheWay as needed:
                if not attempts_left:
                    await self._quota.refuse(self._db, needed.refusal)
                await self._trash.make_room(needed.user, needed.size, needed.blobs)

    async def _begin_publishing(self, upload: Upload, blob: Assembled) -> None:
        """Admit the blob against the quota, and keep GC away from it. Waits for a deletion that is under way."""
        for _ in range(_COLLECTION_POLLS):
            async with self._db.write() as tx:
                now = self._clock.now()
                if await begin_publishing(tx, upload.id, blob.digest, blob.size, now):
                    if not await open_uploads.touch_upload(tx, upload.id, now):
                        raise _no_such_upload()
                    await self._admit(tx, upload, blob.size)
                    return
            await asyncio.sleep(_COLLECTION_POLL_SECONDS)
        raise Unavailable("CompletionFailed", f"an unused copy of {blob.digest} is being deleted: try again")

    async def _admit(self, sql: Sql, upload: Upload, size: Size) -> None:
        if await _adds_bytes(sql, upload, size):
            await self._quota.admit_upload(sql, upload.user, upload.id, size, upload.digest)

    async def _reserve(self, upload: Upload, number: int, size: Size) -> None:
        if size > MAX_PART_SIZE:
            raise TooLarge("PayloadTooLarge", f"a part can have at most {MAX_PART_SIZE} bytes")
        await self._admit_parts(upload, {number: size})

    async def _admit_parts(self, upload: Upload, new_sizes: Mapping[int, Size]) -> None:
        async def admit() -> None:
            async with self._db.write() as tx:
                if not await open_uploads.touch_upload(tx, upload.id, self._clock.now()):
                    raise _no_such_upload()
                await open_uploads.set_part_sizes(tx, upload.id, new_sizes)
                await self._admit(
                    tx, upload, sum((await open_uploads.part_sizes(tx, upload.id)).values(), NO_BYTES)
                )

        await self._making_room(admit)

    async def _refresh(self, upload: Upload) -> Mapping[int, Size]:
        """Parts sent to a presigned URL never pass through the hold, so storage is asked for their sizes."""
        stored = {part.number: part.size for part in await self._store.list_parts(upload.staging)}
        known = await open_uploads.part_sizes(self._db, upload.id)
        if grown := {number: size for number, size in stored.items() if size > known.get(number, 0)}:
            async with self._db.write() as tx:
                await open_uploads.set_part_sizes(tx, upload.id, grown)
        return known | grown | stored

    async def _size(self, upload: Upload, *, ask_storage: bool) -> Size:
        parts = await (self._refresh(upload) if ask_storage else open_uploads.part_sizes(self._db, upload.id))
        return sum(parts.values(), NO_BYTES)

    async def _is_oversized(self, upload: Upload, size: Size) -> bool:
        if size <= 0 or not await _adds_bytes(self._db, upload, size):
            return False
        return not await self._quota.upload_fits(self._db, upload.user, upload.id, size, upload.digest)

    def _has_expired(self, upload: Upload, now: Instant) -> bool:
        return upload.touched_at + self._settings.expiry <= now

    async def _require_free_slot(self, sql: Sql, user: Did) -> None:
        limit = self._settings.max_open
        if (
            sum(
                not self._has_expired(upload, self._clock.now())
                for upload in await open_uploads.uploads_of(sql, user)
            )
            >= limit
        ):
            raise RateLimited("TooManyUploads", f"you have {limit} open uploads: complete or abort one first")

    @asynccontextmanager
    async def _sole_use(self, upload: Upload) -> AsyncIterator[None]:
        async with self._db.exclusive(f"upload:{upload.id}") as mine:
            if not mine:
                raise Unavailable("UploadBusy", "this upload is being completed or aborted: try again")
            await self.find(upload.id, None)
            yield

    async def _abort_if_idle(self, upload: Upload) -> bool:
        async with self._db.exclusive(f"upload:{upload.id}") as mine:
            return mine and await self._drop(upload)

    async def _drop(self, upload: Upload) -> bool:
        if upload.id not in self._inherited or self._ownership.may_act_outside.is_set():
            await self._store.discard(upload.staging)
        async with self._db.write() as tx:
            return await open_uploads.drop_upload(tx, upload.id)

    async def _discard(self, upload: Upload) -> None:
        try:
            await self._store.discard(upload.staging)
        except Unavailable as error:
            log.warning("staged bytes are left for GC to remove", upload=upload.id, cause=error.message)


async def _adds_bytes(sql: Sql, upload: Upload, size: Size) -> bool:
    had = await open_uploads.size_already_had(sql, upload.user, upload.digest)
    return had is None or size > had


def _announced_digest(name: str) -> Digest | None:
    if name.startswith(PREFIX):
        return parse_digest(name)
    if not _TEMPORARY_NAME.fullmatch(name):
        raise BadRequest("InvalidDigest", f"{name[:100]!r} is neither a digest nor a temporary name")
    return None


def _no_such_upload() -> BadRequest:
    return BadRequest("InvalidUploadId", "you have no such upload: it has ended or expired, or never began")
