"""The marker: a file in storage that names the one database that may delete from that storage.

Any other database has no references to the blobs, and would take them all for unused. So a hold deletes nothing
unless the marker names its own database.
"""

import asyncio
import secrets
from contextlib import aclosing

from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database, Tx
from hold.backends.db.facts import read_fact, write_fact

_DATABASE_ID = "database_id"


async def disown_storage(tx: Tx) -> str:
    """Give the database a new id, which no marker names."""
    await write_fact(tx, _DATABASE_ID, new := secrets.token_hex(16))
    return new


class StorageMarker:
    def __init__(self, db: Database, store: BlobStore) -> None:
        self._db = db
        self._store = store
        self._settled = False
        self._settling = asyncio.Lock()

    async def claim_if_empty(self) -> None:
        """Mark storage that has neither a marker nor a blob. Called before the first blob is stored."""
        if self._settled:
            return
        async with self._settling:
            if not self._settled and await self._store.read_marker() is None and await self._is_empty():
                await self.claim()
            self._settled = True

    async def claim(self) -> None:
        await self._store.write_marker(await self._database_id())

    async def is_ours(self) -> bool:
        await self.claim_if_empty()
        return (await self._store.read_marker() or "").strip() == await self._database_id()

    async def _database_id(self) -> str:
        return await read_fact(self._db, _DATABASE_ID) or await self._make_database_id()

    async def _make_database_id(self) -> str:
        async with self._db.write() as tx:
            return await read_fact(tx, _DATABASE_ID) or await disown_storage(tx)

    async def _is_empty(self) -> bool:
        async with aclosing(self._store.list_blobs()) as pages:
            async for page in pages:
                if page.blobs:
                    return False
        return True
