"""Room for uploads. An upload's bytes count against its owner's limits as they arrive."""

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass

from hold.backends.blob_stores.store import Part
from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.errors import BadRequest
from hold.base.quantities import MB, NO_BYTES, Size
from hold.images.manifests.edits import FREE_BLOB_SIZE
from hold.images.trash.service import Trash
from hold.policy.quota.bounds import Bounds
from hold.policy.quota.enforcement import QuotaEnforcer, TrashInTheWay
from hold.records.blob_lifetime import open_uploads
from hold.records.blob_lifetime.open_uploads import Upload
from hold.records.ledger.queries import has_layer_of
from hold.records.ledger.repository_blobs import Place
from hold.records.ledger.totals import read_usage

_RECHECK_BYTES = 8 * MB
_ROOM_ATTEMPTS = 4


@dataclass(frozen=True)
class UploadAdmission:
    db: Database
    clock: Clock
    quota: QuotaEnforcer
    bounds: Bounds
    trash: Trash

    async def making_room(self, admit: Callable[[], Awaitable[None]]) -> None:
        """Call `admit`, and again after collecting any trash that is in its way. Another upload may take that room."""
        for attempts_left in reversed(range(_ROOM_ATTEMPTS)):
            try:
                await admit()
                return
            except TrashInTheWay as needed:
                if not attempts_left:
                    await self.quota.refuse(self.db, needed.refusal)
                await self.trash.make_room(needed.user, needed.size, needed.blobs)

    async def admit(self, sql: Sql, upload: Upload, size: Size) -> None:
        """Call it within `making_room`. `size` is that of the whole upload so far."""
        if _is_excused(upload, size):
            await self.quota.admit_to_store(sql, upload.user, upload.id, size)
            return
        if upload.repository is not None and size > FREE_BLOB_SIZE:  # A smaller blob may be a config.
            await self.quota.admit_to_repository(
                sql, Place(upload.user, upload.repository), size, upload.digest
            )
        if await _adds_bytes(sql, upload, size):
            await self.quota.admit_upload(sql, upload.user, upload.id, size, upload.digest)

    async def check(self, upload: Upload, size: Size) -> None:
        """Refuse early. Nothing is reserved."""
        await self.making_room(lambda: self.admit(self.db, upload, size))

    async def reserve(self, upload: Upload, sizes: Mapping[int, Size], stored: Part | None = None) -> None:
        """Give parts these sizes, if the upload then fits. `stored` is a segment among them that storage now has."""

        async def admit() -> None:
            async with self.db.write() as tx:
                if not await open_uploads.touch_upload(tx, upload.id, self.clock.now()):
                    raise no_such_upload()
                await open_uploads.set_part_sizes(tx, upload.id, sizes)
                current = (
                    upload
                    if await self._has_room_to_excuse(tx, upload)
                    else upload._replace(excused=NO_BYTES)
                )
                if upload.repository is not None:
                    await open_uploads.save_progress(tx, current, stored)
                await self.admit(tx, current, await open_uploads.upload_size(tx, upload.id))

        await self.making_room(admit)

    async def excused(self, upload: Upload, size: Size, *, may_grow: bool) -> Upload:
        """Docker names a layer only after sending it. Until then it counts as nothing if the user has one of its size.

        Otherwise a user near their limit could not push an image whose layers they are already charged for.
        """
        hopeful = upload._replace(excused=size)
        may_be_a_copy = (
            upload.digest is None
            and size > FREE_BLOB_SIZE
            and await self._has_room_to_excuse(self.db, hopeful)
            and await has_layer_of(self.db, upload.user, size, or_larger=may_grow)
        )
        return hopeful if may_be_a_copy else upload._replace(excused=NO_BYTES)

    async def is_oversized(self, upload: Upload, size: Size) -> bool:
        if _is_excused(upload, size):
            return not await self.quota.fits_store(self.db, upload.user, upload.id, size)
        if size <= 0 or not await _adds_bytes(self.db, upload, size):
            return False
        return not await self.quota.upload_fits(self.db, upload.user, upload.id, size, upload.digest)

    async def _has_room_to_excuse(self, sql: Sql, upload: Upload) -> bool:
        """A push that fits is no larger than its user's limit, or than the layers that they have."""
        budgets = await self.bounds.hard_budgets(sql, upload.user) if upload.excused else []
        if not budgets:
            return True
        ceiling = min(each.ceiling(self.clock.now()) for each in budgets)
        others = (
            each.excused for each in await open_uploads.uploads_of(sql, upload.user) if each.id != upload.id
        )
        return sum(others, upload.excused) <= max(ceiling, (await read_usage(sql, upload.user)).used)


class Metered:
    """A part's bytes. Whenever they have grown well past what is `reserved`, `reserve` is asked for more."""

    def __init__(
        self, chunks: AsyncIterable[bytes], reserved: Size, reserve: Callable[[Size], Awaitable[None]]
    ) -> None:
        self.reserved, self.received = reserved, NO_BYTES
        self._chunks = chunks
        self._reserve = reserve

    async def __aiter__(self) -> AsyncIterator[bytes]:
        async for chunk in self._chunks:
            self.received += Size(len(chunk))
            if self.received > self.reserved + _RECHECK_BYTES:
                self.reserved = self.received
                await self._reserve(self.reserved)
            yield chunk


def no_such_upload() -> BadRequest:
    return BadRequest("InvalidUploadId", "you have no such upload: it has ended or expired, or never began")


def _is_excused(upload: Upload, size: Size) -> bool:
    return upload.digest is None and 0 < size <= upload.excused


async def _adds_bytes(sql: Sql, upload: Upload, size: Size) -> bool:
    had = await open_uploads.size_already_had(sql, upload.user, upload.digest)
    return had is None or size > had
