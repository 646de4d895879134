"""An upload from start to finish. Its bytes come in through `parts.py` for XRPC, and `sessions.py` for `/v2/`."""

import asyncio
import re
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from uuid import uuid4

import structlog

from hold.backends.blob_stores.store import Assembled, BlobStore, Part
from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import PREFIXES, Digest, parse_digest
from hold.base.errors import BadRequest, NotFound, RateLimited, Unavailable
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.images.manifests.completion import ManifestCompleter
from hold.images.uploads.admission import UploadAdmission, no_such_upload
from hold.images.uploads.completions import note_completed, prune_completed
from hold.policy.quota.budget import QuotaExceeded
from hold.records.blob_lifetime import open_uploads
from hold.records.blob_lifetime.open_uploads import Upload
from hold.records.blob_lifetime.queries import blob_row
from hold.records.blob_lifetime.transitions import begin_publishing, record_upload
from hold.records.crew.access import Actor
from hold.records.ledger.repository_blobs import Place, link_blob
from hold.records.ownership.service import StorageOwnership
from hold.records.removals.takedowns import require_not_taken_down
from hold.settings.model import UploadSettings

log = structlog.get_logger()

_TEMPORARY_NAME = re.compile(r"(?!.*\.\.)[A-Za-z0-9_][A-Za-z0-9_.:/=+-]*")
_COLLECTION_POLLS = 100
_COLLECTION_POLL_SECONDS = 0.05


class UploadBusy(Unavailable):
    def __init__(self) -> None:
        super().__init__("UploadBusy", "another request is using this upload: try again")


class Uploads:
    def __init__(
        self,
        db: Database,
        store: BlobStore,
        ownership: StorageOwnership,
        admission: UploadAdmission,
        completer: ManifestCompleter,
        clock: Clock,
        settings: UploadSettings,
    ) -> None:
        self._db = db
        self._store = store
        self._ownership = ownership
        self._admission = admission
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
        upload = self.new(user, digest)
        if size is None and digest and (known := await blob_row(self._db, digest)):
            size = known.size
        await self._admission.check(upload, size or NO_BYTES)
        await self._require_free_slot(self._db, user)
        staging = await self._store.begin_upload(upload.id)
        try:
            await self.open(upload._replace(handle=staging.handle))
        except Exception:
            with suppress(Unavailable):
                await self._store.discard(staging)
            raise
        return upload.id

    def new(self, user: Did, digest: Digest | None, repository: str | None = None) -> Upload:
        return Upload(uuid4().hex, user, "", digest, self._clock.now(), repository)

    async def open(self, upload: Upload) -> None:
        async with self._db.write() as tx:
            await self._require_free_slot(tx, upload.user)
            await open_uploads.add_upload(tx, upload)

    async def store_for(self, user: Did, digest: Digest, data: bytes, repository: str | None = None) -> None:
        """Upload a small blob in one step. The caller has hashed it. It needs room, but does not count as open."""
        upload = self.new(user, digest, repository)
        try:
            await self.publish_bytes(upload, digest, data, is_open=False)
        except Exception:
            with suppress(Unavailable):
                if await open_uploads.find_upload(self._db, upload.id):
                    await self._forget(upload)
            raise

    async def find(self, upload_id: str, writer: Actor | None, repository: str | None = None) -> Upload:
        """`writer` must own the upload. It is None when a signed URL vouches for the caller."""
        if writer:
            writer.require_writer()
        upload = await open_uploads.find_upload(self._db, upload_id)
        if (
            upload is None
            or (writer and writer.did != upload.user)
            or upload.repository != repository
            or self._has_expired(upload, self._clock.now())
        ):
            raise no_such_upload()
        return upload

    async def refresh_sizes(self, upload: Upload) -> Mapping[int, Size]:
        """Parts sent to a presigned URL never pass through the hold, so storage is asked for their sizes."""
        stored = await self._store.list_parts(upload.staging)
        known = await open_uploads.part_sizes(self._db, upload.id)
        await self.note_growth(upload, stored, known)
        return known | {part.number: part.size for part in stored}

    async def note_growth(self, upload: Upload, stored: Sequence[Part], known: Mapping[int, Size]) -> None:
        if grown := {part.number: part.size for part in stored if part.size > known.get(part.number, 0)}:
            async with self._db.write() as tx:
                await open_uploads.set_part_sizes(tx, upload.id, grown)

    async def abort(self, upload: Upload) -> None:
        async with self.sole_use(upload) as current:
            await self.drop(current)

    async def abort_all(self, user: Did) -> Size:
        """Returns the pending bytes that this frees."""
        before = await open_uploads.staged_bytes(self._db, user)
        for upload in await open_uploads.uploads_of(self._db, user):
            await self.abort_if_idle(upload)
        return max(NO_BYTES, before - await open_uploads.staged_bytes(self._db, user))

    async def sweep(self, *, dry_run: bool = False) -> int:
        """Abort the expired uploads. Then, largest first, abort the uploads that their owner has no room for."""
        # The time is read first, so that an upload which is used after the snapshot has not expired.
        now = self._clock.now()
        if not dry_run:
            await prune_completed(self._db, now)
        async with self._db.snapshot() as snapshot:
            uploads = await open_uploads.all_uploads(snapshot)
        expired = {upload for upload in uploads if self._has_expired(upload, now)}
        sizes = {
            upload: await self._size(upload, ask_storage=upload not in expired and _has_part_urls(upload))
            for upload in uploads
        }
        aborted = 0
        # An upload that should be aborted may stay, in a dry run or because it is busy. Its bytes are then excused,
        # so that they do not make its owner's other uploads look too large.
        excused: defaultdict[Did, Size] = defaultdict(lambda: NO_BYTES)
        for upload in sorted(uploads, key=lambda upload: (upload not in expired, -sizes[upload])):
            if upload in expired or await self._admission.is_oversized(
                upload, sizes[upload] - excused[upload.user]
            ):
                gone = not dry_run and await self.abort_if_idle(upload)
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

    async def publish_staged(self, upload: Upload, blob: Assembled) -> None:
        """Call it within `sole_use`. If the bytes do not hash to the upload's digest, the upload is dropped."""
        if blob.digest != upload.digest:
            await self.drop(upload)
            raise wrong_digest(blob.digest, str(upload.digest))
        existed, is_damaged = await self._prepare_to_publish(upload, blob, is_open=True)
        await self._store.publish(upload.staging, blob, replace=is_damaged)
        await self._record(upload, blob, existed=existed)
        await self._discard(upload)
        await self._complete_manifests(blob.digest)

    async def publish_bytes(self, upload: Upload, digest: Digest, data: bytes, *, is_open: bool) -> None:
        """For an upload that has staged nothing. The caller has hashed the bytes."""
        blob = Assembled(digest, Size(len(data)))
        existed, is_damaged = await self._prepare_to_publish(upload, blob, is_open=is_open)
        await self._store.put(digest, data, replace=is_damaged or not existed)
        await self._record(upload, blob, existed=existed)
        await self._complete_manifests(digest)

    async def _prepare_to_publish(
        self, upload: Upload, blob: Assembled, *, is_open: bool
    ) -> tuple[bool, bool]:
        """Returns whether storage has something under the blob's key, and whether that is damaged."""
        await self._ownership.renew_once()
        await self._admission.making_room(lambda: self._begin_publishing(upload, blob, is_open=is_open))
        stored_size = await self._store.size(blob.digest)
        existed = stored_size is not None
        is_damaged = existed and (stored_size != blob.size or not await self._is_intact(blob.digest))
        if is_damaged:
            log.warning("an upload replaces a damaged blob", digest=blob.digest)
        return existed, is_damaged

    async def _record(self, upload: Upload, blob: Assembled, *, existed: bool) -> None:
        async with self._db.write() as tx:
            if not await open_uploads.drop_upload(tx, upload.id):
                raise no_such_upload()
            await record_upload(tx, upload.user, blob.digest, blob.size, self._clock.now(), existed=existed)
            if upload.repository is not None:
                await link_blob(tx, Place(upload.user, upload.repository), blob.digest, self._clock.now())
            elif upload.handle:
                await note_completed(tx, upload, blob.digest, self._clock.now())

    async def _complete_manifests(self, digest: Digest) -> None:
        with suppress(Unavailable):  # The upload has succeeded, and the next GC run will do this.
            await self._completer.blob_uploaded(digest)

    async def _is_intact(self, digest: Digest) -> bool:
        try:
            return (await self._store.rehash(digest)).digest == digest
        except NotFound:
            return False

    async def _begin_publishing(self, upload: Upload, blob: Assembled, *, is_open: bool) -> None:
        """Admit the blob against the quota, and keep GC away from it. Waits for a deletion that is under way."""
        for _ in range(_COLLECTION_POLLS):
            async with self._db.write() as tx:
                now = self._clock.now()
                if not is_open:
                    await open_uploads.add_upload(tx, upload)
                if await begin_publishing(tx, upload.id, blob.digest, blob.size, now):
                    if not await open_uploads.touch_upload(tx, upload.id, now):
                        raise no_such_upload()
                    await self._admission.admit(tx, upload, blob.size)
                    return
                if not is_open:
                    await open_uploads.drop_upload(tx, upload.id)
            await asyncio.sleep(_COLLECTION_POLL_SECONDS)
        raise Unavailable("CompletionFailed", f"an unused copy of {blob.digest} is being deleted: try again")

    async def _size(self, upload: Upload, *, ask_storage: bool) -> Size:
        parts = await (
            self.refresh_sizes(upload) if ask_storage else open_uploads.part_sizes(self._db, upload.id)
        )
        return sum(parts.values(), NO_BYTES)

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
            raise RateLimited(
                "TooManyUploads",
                f"you have {limit} open uploads: complete one, or abort them all with `hold quota release`",
                headers={"Retry-After": "1"},
            )

    @asynccontextmanager
    async def sole_use(self, upload: Upload) -> AsyncIterator[Upload]:
        """Yields the upload as it is now. A refusal by quota drops it."""
        async with self._db.exclusive(f"upload:{upload.id}") as mine:
            if not mine:
                raise UploadBusy
            current = await self.find(upload.id, None, upload.repository)
            try:
                yield current
            except QuotaExceeded:
                if remaining := await open_uploads.find_upload(self._db, upload.id):
                    await self.drop(remaining)
                raise

    async def abort_if_idle(self, upload: Upload, *, only_if_unchanged: bool = False) -> bool:
        async with self._db.exclusive(f"upload:{upload.id}") as mine:
            current = await open_uploads.find_upload(self._db, upload.id) if mine else None
            if current is None or (only_if_unchanged and current != upload):
                return False
            return await self.drop(current)

    async def drop(self, upload: Upload) -> bool:
        if upload.id not in self._inherited or self._ownership.may_act_outside.is_set():
            await self._store.discard(upload.staging)
        return await self._forget(upload)

    async def _forget(self, upload: Upload) -> bool:
        async with self._db.write() as tx:
            return await open_uploads.drop_upload(tx, upload.id)

    async def _discard(self, upload: Upload) -> None:
        try:
            await self._store.discard(upload.staging)
        except Unavailable as error:
            log.warning("staged bytes are left for GC to remove", upload=upload.id, cause=error.message)


def wrong_digest(actual: Digest, claimed: str) -> BadRequest:
    return BadRequest("InvalidDigest", f"the uploaded bytes hash to {actual}, not {claimed}")


def _has_part_urls(upload: Upload) -> bool:
    return bool(upload.handle) and upload.repository is None


def _announced_digest(name: str) -> Digest | None:
    if name.startswith(PREFIXES):
        return parse_digest(name)
    if not _TEMPORARY_NAME.fullmatch(name):
        raise BadRequest("InvalidDigest", f"{name[:100]!r} is neither a digest nor a temporary name")
    return None
