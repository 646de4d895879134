"""Finding a blob for a download. It answers as `finder.py` does, but never waits for a blob's row to be corrected."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from hold.backends.batches import Batches, Note
from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import NotFound
from hold.base.quantities import Size
from hold.records.blob_lifetime import transitions
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.numbering import id_of
from hold.records.blob_lifetime.queries import BlobRow, blob_row, is_referenced, is_withheld
from hold.records.blob_lifetime.states import is_lapsed_at
from hold.records.blob_lifetime.totals import removal_count

_PATIENCE_FOR_A_CHECK_SECONDS = 0.5


class _Sighting(NamedTuple):
    """What storage said of a blob. `row` and `removals` were read before it was asked."""

    digest: Digest
    row: BlobRow | None
    size: Size | None
    intact: bool = False
    removals: int = 0


@dataclass(frozen=True)
class DownloadFinder:
    db: Database
    store: BlobStore
    clock: Clock
    batches: Batches
    finder: BlobFinder

    async def locate(self, digest: Digest) -> Size | None:
        """The size of a blob that storage has now. None if it is absent or damaged, or is being deleted."""
        row = await blob_row(self.db, digest)
        if row is None or not row.is_stored:
            return await self._locate_unknown(digest, row)
        size = await self.store.size(digest)
        if size == row.last_seen_size:
            return size if row.damaged_size is None else None
        if size is not None and (row.found or size == row.size):  # Storage may be right, and the row wrong.
            return await self.verify(digest)
        self._note(_Sighting(digest, row, size))
        return None

    async def verify(self, digest: Digest) -> Size | None:
        """Hash a blob, and note whether it is damaged. Returns its size if it is intact."""
        row = await blob_row(self.db, digest)
        with suppress(NotFound):
            found = await self.store.rehash(digest)
            if row:
                self._note(_Sighting(digest, row, found.size, found.digest == digest))
            return found.size if found.digest == digest else None
        return None

    async def check_for(
        self, writer: Did, digest: Digest, has_room: Callable[[Sql], Awaitable[bool]]
    ) -> Size | None:
        """As `BlobFinder.check_for`. An AppView also checks each blob before it pulls it, in the puller's name.

        So where a manifest keeps the blob for now, the answer waits only a moment for the check to be recorded.
        """
        if await is_referenced(self.db, digest) and (size := await self.locate(digest)) is not None:
            if await is_referenced(self.db, digest, writer):
                return size
            self.batches.note(self._save_check, (writer, digest, size), urgent=True)
            await self.batches.save_within(_PATIENCE_FOR_A_CHECK_SECONDS)
            if await is_referenced(self.db, digest):
                return size
        return await self.finder.check_for(writer, digest, has_room)

    async def _locate_unknown(self, digest: Digest, row: BlobRow | None) -> Size | None:
        """After a restore, for example, no blob has a row."""
        lapsed = f"SELECT 1 FROM blobs WHERE digest = $1 AND {is_lapsed_at('$2')}"
        if row and not await self.db.one(lapsed, digest, self.clock.now()):
            return None
        removals, size = await removal_count(self.db), await self.store.size(digest)
        disputed = f"SELECT 1 FROM blob_refs WHERE digest_id = {id_of('$1')} AND size <> $2 LIMIT 1"
        intact = size is not None and (
            not await self.db.one(disputed, digest, size) or await self.verify(digest) == size
        )
        if row or size is not None:
            self.batches.note(
                self._save_discovery, _Sighting(digest, row, size, intact, removals), urgent=True
            )
        return size if intact else None

    def _note(self, sighting: _Sighting) -> None:
        self.batches.note(_save_sighting, sighting, urgent=True)

    async def _save_discovery(self, tx: Tx, sighting: _Sighting, _: Note) -> None:
        digest, now = sighting.digest, self.clock.now()
        is_current = await removal_count(tx) == sighting.removals
        await transitions.forget_lapsed(tx, [digest], now)
        if is_current and sighting.size is not None:
            doubtful = await transitions.record_found(
                tx, {digest: sighting.size}, await removal_count(tx), now
            )
            if doubtful and (row := await blob_row(tx, digest)):
                await transitions.record_condition(tx, digest, row, sighting.size, intact=sighting.intact)

    async def _save_check(self, tx: Tx, check: tuple[Did, Digest, Size], note: Note) -> None:
        writer, digest, size = check
        if not await is_withheld(tx, digest, writer):
            await transitions.record_check(tx, writer, digest, size, note.at)


async def _save_sighting(tx: Tx, sighting: _Sighting, _: Note) -> None:
    digest, row, size, intact, _removals = sighting
    # If the blob was uploaded again after storage answered, its row has changed and must stay.
    if row is None or await blob_row(tx, digest) != row:
        return
    if size is None:
        await transitions.forget(tx, [digest])
    else:
        await transitions.record_condition(tx, digest, row, size, intact=intact)
