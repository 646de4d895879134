"""Checking that storage has every referenced blob, at the recorded size.

Pushes and GC go on meanwhile, so a blob that seems wrong is checked a second time before it is reported.
"""

import asyncio
from contextlib import aclosing

from hold.backends.blob_stores.store import BlobPage, BlobStore
from hold.backends.db.base import Database
from hold.base.digest import Digest
from hold.base.errors import NotFound
from hold.ops.findings import LISTED, Findings
from hold.ops.tables import PAGE
from hold.records.blob_lifetime.numbering import id_of
from hold.records.ledger.model import Manifest

_READERS = 4


class BlobCheck:
    def __init__(self, db: Database, store: BlobStore, findings: Findings) -> None:
        self._db = db
        self._store = store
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
            self._findings.add("blob", f"{digest} {fault}; {Manifest(user, manifest).uri} needs it")

    async def _hash(self, digest: Digest) -> None:
        try:
            found = await self._store.rehash(digest)
        except NotFound:
            return  # collected since it was listed
        self._findings.hashed_bytes += found.size
        if found.digest != digest:
            self._findings.add("blob", f"{digest} is damaged: its bytes hash to {found.digest}")
