"""Opens the configured database."""

import fcntl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, nullcontext
from pathlib import Path

from hold.backends.db.base import Database
from hold.backends.db.migrate import migrate
from hold.backends.db.postgres_rights import require_servable
from hold.backends.db.sqlite import SqliteDatabase
from hold.base.errors import SetupError
from hold.settings import Settings


@contextmanager
def sole_writer(database: Path) -> Iterator[None]:
    """Keep other hold processes off a SQLite database. The kernel frees the lock if this one dies."""
    try:
        database.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = Path(f"{database.resolve()}.lock").open("a")  # noqa: SIM115
    except OSError as error:
        raise SetupError(f"cannot write to {database.parent}: {error.strerror}") from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(
                f"another hold is already using {database}: stop it, or give this one its own data_dir"
            ) from None
        yield


def has_writer(database: Path) -> bool:
    """Whether a process is within `sole_writer`."""
    try:
        with Path(f"{database.resolve()}.lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


async def connect_postgres(url: str) -> Database:
    try:
        from hold.backends.db.postgres import PostgresDatabase
    except ImportError:
        raise SetupError("database.url names PostgreSQL, which needs hold's `postgres` extra") from None
    db = PostgresDatabase(url)
    await db.open()
    return db


@asynccontextmanager
async def connect(settings: Settings) -> AsyncIterator[Database]:
    """Open the database without migrating or locking it, even while a server runs. Keep any write short."""
    url = settings.postgres_url
    db = await connect_postgres(url) if url else SqliteDatabase(settings.sqlite_path)
    try:
        yield db
    finally:
        await db.close()


@asynccontextmanager
async def open_database(settings: Settings) -> AsyncIterator[Database]:
    """The database, migrated and ready to be written."""
    with nullcontext() if settings.postgres_url else sole_writer(settings.sqlite_path):
        async with connect(settings) as db:
            await require_servable(db)
            await migrate(db)
            yield db
