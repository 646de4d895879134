"""Opening the configured hold's database and storage from a command. It never creates a database or a key."""

import sqlite3
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from hold.backends.blob_stores.connect import make_signer, make_store
from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database, Sql
from hold.backends.db.connect import connect
from hold.backends.db.migrate import bundled_migrations, pending_versions
from hold.backends.db.postgres_rights import require_readable
from hold.base.clock import Clock
from hold.base.errors import SetupError
from hold.ops.tables import table_exists
from hold.protocol.repo.keys import PrivateKey
from hold.records.pds.head import Head, find_head
from hold.settings import Settings

Progress = Callable[[str], object]


class NoHold(SetupError):
    def __init__(self, settings: Settings) -> None:
        place = "the database at database.url" if settings.postgres_url else settings.sqlite_path
        super().__init__(f"there is no hold in {place}: give the --config or --data-dir that the server has")


class DamagedDatabase(SetupError):
    """SQLite finds its file malformed."""


def quiet(_: str) -> None:
    """The `Progress` that shows nothing."""


async def stored_head(db: Database, sql: Sql) -> Head | None:
    """The repo's head, or None if there is no repo. The database may even have no tables yet."""
    return await find_head(sql) if await table_exists(db, sql, "repo_head") else None


@asynccontextmanager
async def existing_database(settings: Settings) -> AsyncIterator[Database]:
    """Open the database, even while a server runs. Its schema may be older than ours, but not newer."""
    if not settings.postgres_url and not settings.sqlite_path.exists():
        raise NoHold(settings)
    async with connect(settings) as db:
        await require_readable(db)
        try:
            if await table_exists(db, db, "schema_migrations"):
                await pending_versions(db, bundled_migrations())
            if await stored_head(db, db) is None:
                raise NoHold(settings)
            yield db
        except sqlite3.DatabaseError as error:
            raise DamagedDatabase(f"{settings.sqlite_path} cannot be read: {error}") from error


@asynccontextmanager
async def opened_store(settings: Settings, key: PrivateKey, clock: Clock) -> AsyncIterator[BlobStore]:
    store = make_store(settings, make_signer(settings, key, clock), clock)
    await store.open()
    try:
        yield store
    finally:
        await store.close()
