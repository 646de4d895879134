"""Checking that storage has every referenced blob, at the recorded size.

Pushes and GC go on meanwhile, so a blob that seems wrong is checked a second time before it is reported. One that
is damaged is noted in the database, so that the hold stops serving it and the next push replaces it.
"""

import asyncio
from contextlib import aclosing

from hold.backends.blob_stores.store import BlobPage, BlobStore
from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.digest import Digest
from hold.base.errors import NotFound
from hold.ops.findings import LISTED, Findings
from hold.ops.tables import PAGE
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.numbering import id_of
from hold.records.blob_lifetime.queries import damaged_blobs
from hold.records.ledger.gaps import open_gaps
from hold.records.ledger.model import manifest_uri
from hold.records.removals.held_blobs import lost_blobs

_READERS = 4


class BlobCheck:
    def __init__(self, db: Database, store: BlobStore, clock: Clock, findings: Findings) -> None:
        self._db = db
        self._store = store
        self._finder = BlobFinder(db, store, clock)
        self._findings = findings

    async def run(self, *, deep: bool) -> None:
        async with aclosing(self._store.list_blobs()) as pages:
            async for page in pages:
                await self._compare(page)
                # Unreferenced blobs are hashed too, because a push that finds one will use it and not upload it.
                for start in range(0, len(page.blobs) if deep else 0, _READERS):
                    await asyncio.gather(
                        *(self._hash(blob.digest) for blob in page.blobs[start : start + _READERS])
                    )
        for digest in await damaged_blobs(self._db):  # The operator may have put the right bytes back.
            if await self._finder.verify(digest) is False and not deep:
                self._findings.add("blob", f"{digest} is damaged")
        async for gap in open_gaps(self._db):
            lack = (
                "which was never pushed, so its blobs are not kept"
                if gap.part == "child"
                else "which is not stored"
            )
            self._findings.warn(
                f"{manifest_uri(gap.user, gap.manifest)} names the {gap.part} {gap.digest}, {lack}"
            )
        await self._check_removed()

    async def _check_removed(self) -> None:
        """A manifest in the trash, or taken down, could not be restored without its blobs."""
        for user, manifest, digest in await lost_blobs(self._db, LISTED):
            self._findings.warn(
                f"{manifest_uri(user, manifest)} cannot be restored, as storage lacks {digest}"
            )

    async def _compare(self, page: BlobPage) -> None:
        listed = {blob.digest: blob.size for blob in page.blobs}
        after = page.after
        while True:
            rows = await self._db.scan(
                """SELECT digest, (SELECT MIN(size) FROM blob_refs WHERE digest_id = d.id),
                                  (SELECT MAX(size) FROM blob_refs WHERE digest_id = d.id)
                   FROM digests d WHERE digest > $1 AND digest <= $2 ORDER BY digest LIMIT $3""",
                after,
                page.through,
                PAGE,
            )
            for digest, least, most in rows:
                if least is not None:
                    self._findings.blobs += 1
                    if not least == most == listed.get(digest):
                        await self._look_again(digest)
            if len(rows) < PAGE:
                return
            after = rows[-1][0]

    async def _look_again(self, digest: Digest) -> None:
        if self._findings.counts["blob"] >= LISTED:
            # The check has failed by now, and a lost bucket should not cost a request for each blob.
            self._findings.add("blob", digest)
            return
        size = await self._store.size(digest)
        reference = await self._db.one(
            f"SELECT user_did, manifest, size FROM blob_refs WHERE digest_id = {id_of('$1')} AND size <> $2 LIMIT 1",
            digest,
            -1 if size is None else size,
        )
        # Ask storage again. The blob may have been absent because GC deleted it, and been pushed again just
        # before the database was asked.
        if reference and await self._store.size(digest) == size:
            user, manifest, recorded = reference
            fault = "is missing from storage" if size is None else f"has {size} bytes, not {recorded}"
            self._findings.add("blob", f"{digest} {fault}; {manifest_uri(user, manifest)} needs it")

    async def _hash(self, digest: Digest) -> None:
        try:
            found = await self._store.rehash(digest)
        except NotFound:
            return  # collected since it was listed
        self._findings.hashed_bytes += found.size
        if found.digest != digest:
            self._findings.add("blob", f"{digest} is damaged: its bytes hash to {found.digest}")
            await self._finder.discover([digest])
            await self._finder.verify(digest)
