"""Comparing storage with the database, one page of the listing at a time. It deletes no blob."""

from contextlib import aclosing

from hold.backends.blob_stores.store import BlobPage, BlobStore
from hold.backends.db.base import Database
from hold.base.quantities import NO_BYTES
from hold.images.gc.report import Report
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.queries import damaged_blobs, missing_blobs, rows_between
from hold.records.blob_lifetime.totals import removal_count
from hold.records.ledger.gaps import open_gaps

_PAGE = 1000


class StorageSurvey:
    def __init__(self, db: Database, store: BlobStore, finder: BlobFinder) -> None:
        self._db = db
        self._store = store
        self._finder = finder

    async def run(self, report: Report) -> None:
        """Add rows for unknown blobs, drop the rows of vanished blobs, and note which blobs are damaged."""
        for digest in await damaged_blobs(self._db):  # The operator may have put the right bytes back.
            await self._finder.verify(digest)
        removals = await removal_count(self._db)
        async with aclosing(self._store.list_blobs()) as pages:
            async for page in pages:
                await self._compare(page, removals, report)

    async def _compare(self, page: BlobPage, removals: int, report: Report) -> None:
        listed = {blob.digest: blob.size for blob in page.blobs}
        report.scanned_blobs += len(listed)
        report.scanned_bytes += sum(listed.values(), NO_BYTES)
        after = page.after
        unknown = dict(listed)
        while rows := await rows_between(self._db, after, page.through, _PAGE):
            for digest, row in rows.items():
                if unknown.pop(digest, None) != row.last_seen_size and row.is_stored:
                    # It was not listed, or with another size. It may have been uploaded since the listing, so
                    # `locate` asks storage again before it changes the row.
                    await self._finder.locate(digest)
            after = next(reversed(rows))
        if unknown and not await self._finder.record_found(unknown, removals):
            await self._finder.discover(unknown)

    async def report_missing(self, report: Report) -> None:
        """Report each blob that a recorded manifest needs, and that storage lacks or has damaged."""
        missing = set(await damaged_blobs(self._db, referenced=True))
        missing.update([gap.digest async for gap in open_gaps(self._db) if gap.part != "child"])
        for digest in sorted(missing):
            report.add_missing(digest)
        after = ""
        while digests := await missing_blobs(self._db, after, _PAGE):
            for digest in digests:
                if digest not in missing:
                    report.add_missing(digest)
            after = digests[-1]
