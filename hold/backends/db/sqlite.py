"""SQLite in WAL mode, synced at every commit.

A statement costs 1.4 µs called directly and 40 µs through a thread. So look-ups and the writer's statements
run on the event loop, while commits (which wait for the disk) and snapshots (which run long) use threads.
"""

import asyncio
import re
import sqlite3
from collections.abc import AsyncIterator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import aiosqlite
import orjson

from hold.backends.db.base import ROWS_AT_A_TIME, Database, Row, Sql, Tx, database_fault
from hold.backends.db.sqlite_version import require_capable_sqlite
from hold.base.errors import SetupError

_IDLE_SNAPSHOTS = 4
_WRITER_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "cache_size = -32000",
    "temp_store = MEMORY",
    "secure_delete = FAST",
    "wal_autocheckpoint = 8000",
    "journal_size_limit = 67108864",
)
_FAULTS = frozenset(
    {
        sqlite3.SQLITE_BUSY,
        sqlite3.SQLITE_CANTOPEN,
        sqlite3.SQLITE_FULL,
        sqlite3.SQLITE_IOERR,
        sqlite3.SQLITE_NOMEM,
        sqlite3.SQLITE_READONLY,
    }
)


@lru_cache(maxsize=1024)
def _translate(query: str) -> str:
    query = re.sub(r"= ANY\((\$\d+)\)", r"IN (SELECT value FROM json_each(\1))", query)
    return re.sub(r"\$(\d+)", r"?\1", query).replace("GREATEST(", "MAX(").replace("LEAST(", "MIN(")


def _bind(args: Sequence[Any]) -> list[Any]:
    return [orjson.dumps(arg).decode() if type(arg) is list else arg for arg in args]


def _classify(error: sqlite3.OperationalError) -> Exception:
    """A fault of the disk becomes `Unavailable`; a mistake in a query stays what it is."""
    return database_fault(error) if error.sqlite_errorcode & 0xFF in _FAULTS else error


@contextmanager
def _classified() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise _classify(error) from error


def _fetch(connection: sqlite3.Connection, query: str, args: Sequence[Any]) -> Sequence[Row]:
    try:
        return connection.execute(_translate(query), _bind(args)).fetchall()
    except sqlite3.OperationalError as error:
        raise _classify(error) from error


class SqliteTx(Tx):
    def __init__(self, connection: sqlite3.Connection, thread: ThreadPoolExecutor | None = None) -> None:
        super().__init__()
        self._thread = thread
        self._connection = connection

    def _open(self) -> sqlite3.Connection:
        # SQLite rolls back by itself on some faults. Without this check, later statements would commit one by one.
        if not self._connection.in_transaction:
            raise database_fault("the transaction was rolled back")
        return self._connection

    async def all(self, query: str, *args: Any) -> Sequence[Row]:
        return _fetch(self._open(), query, args)

    async def scan(self, query: str, *args: Any) -> Sequence[Row]:
        if self._thread is None:
            return await self.all(query, *args)
        reading = asyncio.get_running_loop().run_in_executor(self._thread, _fetch, self._open(), query, args)
        try:
            return await asyncio.shield(reading)
        except asyncio.CancelledError:
            await asyncio.wait([reading])  # The rollback must not use the connection while the thread does.
            raise

    async def run(self, statement: str, *args: Any) -> int:
        try:
            return self._open().execute(_translate(statement), _bind(args)).rowcount
        except sqlite3.OperationalError as error:
            raise _classify(error) from error

    async def run_many(self, statement: str, rows: Sequence[Row]) -> None:
        if rows:
            with _classified():
                self._open().executemany(_translate(statement), rows)


class _Snapshot(Sql):
    def __init__(self, connection: aiosqlite.Connection) -> None:
        self._connection = connection

    async def all(self, query: str, *args: Any) -> Sequence[Row]:
        with _classified():
            return list(await self._connection.execute_fetchall(_translate(query), _bind(args)))

    async def stream(self, query: str, *args: Any) -> AsyncIterator[Row]:
        with _classified():
            cursor = await self._connection.execute(_translate(query), _bind(args))
            while rows := await cursor.fetchmany(ROWS_AT_A_TIME):
                for row in rows:
                    yield row


class SqliteDatabase(Database):
    shared = False

    def __init__(self, path: Path) -> None:
        super().__init__()
        require_capable_sqlite()
        self.path = path
        try:
            if not path.exists():
                path.touch(mode=0o600)
            self._inode = (
                path.stat().st_ino
            )  # not the device's number, which can change when the machine starts
            self._connection = self._connect()
            for pragma in _WRITER_PRAGMAS:
                self._connection.execute(f"PRAGMA {pragma}")
            self._reader = self._connect()
        except (OSError, sqlite3.Error) as error:
            raise SetupError(f"cannot open the database {path}: {error}") from error
        self._syncer = ThreadPoolExecutor(1, thread_name_prefix="commit")
        self._idle: list[aiosqlite.Connection] = []
        self._locks: set[str] = set()
        self._closed = False

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(
            self.path, isolation_level=None, check_same_thread=False, cached_statements=512
        )

    async def all(self, query: str, *args: Any) -> Sequence[Row]:
        return _fetch(self._reader, query, args)

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Sql]:
        with _classified():
            connection = (
                self._idle.pop() if self._idle else await aiosqlite.connect(self.path, isolation_level=None)
            )
        reusable = False
        try:
            await connection.execute_fetchall("BEGIN")
            yield _Snapshot(connection)
            await connection.rollback()
            reusable = len(self._idle) < _IDLE_SNAPSHOTS and not self._closed
        finally:
            if reusable:
                self._idle.append(connection)
            else:
                await connection.close()

    @asynccontextmanager
    async def exclusive(self, name: str) -> AsyncIterator[bool]:
        if name in self._locks:
            yield False
            return
        self._locks.add(name)
        try:
            yield True
        finally:
            self._locks.remove(name)

    async def place(self, tx: Tx | None = None) -> str:
        return f"inode {self._inode}"

    def adapt_schema(self, statement: str) -> str:
        return statement.replace(" BIGINT", " INTEGER")

    async def _begin(self) -> Tx:
        _fetch(self._connection, "BEGIN IMMEDIATE", ())
        return SqliteTx(self._connection, self._syncer)

    async def _commit(self, tx: Tx) -> None:
        await asyncio.get_running_loop().run_in_executor(self._syncer, _fetch, self._connection, "COMMIT", ())

    async def _rollback(self, tx: Tx) -> None:
        with _classified():
            self._connection.rollback()

    async def _close(self) -> None:
        self._closed = True
        while self._idle:
            await self._idle.pop().close()
        self._syncer.shutdown()
        self._reader.close()
        self._connection.close()
