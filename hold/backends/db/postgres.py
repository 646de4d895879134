"""PostgreSQL, shared by any number of replicas.

Writers take turns through one advisory lock. Named locks and notifications live on one session, which the
server ends when a replica dies or stops sending heartbeats, so that another can take over its jobs. Work
under a named lock is cancelled when its session ends.
"""

import asyncio
import hashlib
import re
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, cast

import asyncpg
import structlog
from asyncpg import exceptions

from hold.backends.db.base import ROWS_AT_A_TIME, Database, Row, Sql, Tx, database_fault
from hold.backends.db.postgres_connector import Connector
from hold.backends.db.problem import DatabaseProblem
from hold.base.errors import Unavailable

log = structlog.get_logger()

_CHANNEL = "hold"
_POOL_SIZE = 6
_CONNECT_SECONDS = 10
_HEARTBEAT_SECONDS = 2
_ANSWER_SECONDS = 10
_SILENCE_ALLOWED = "20s"
_SERVER_SETTINGS = {"jit": "off", "synchronous_commit": "on"}  # `write_aside` commits on a look-up connection
# A prepared statement keeps its plan. A plan made while a table was small would scan the whole table, and go on doing
# so after the table has grown.
_BY_INDEX = {"enable_seqscan": "off"}
_WRITER_SETTINGS = {
    **_BY_INDEX,
    "idle_in_transaction_session_timeout": _SILENCE_ALLOWED,
    "lock_timeout": "60s",
    "tcp_user_timeout": _SILENCE_ALLOWED,  # for a replica that freezes while it is sent a long result
}
# At a stricter level the snapshot would be taken before the write lock is granted, so a writer would miss the changes
# of the writers that it waited for.
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"
_IS_WRITABLE = "current_setting('transaction_read_only') = 'off'"
# Between preparing a statement and running it a session counts as active, so no time-out of the server's ends it.
_END_SILENT_HOLDER = """SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND ((classid::bigint << 32) | objid::bigint) = {key}
    AND datname = current_database() AND state = 'active' AND wait_event = 'ClientRead'
    AND state_change < now() - interval '{silence}'"""
_FAULTS = (
    OSError,
    exceptions.ConnectionDoesNotExistError,
    exceptions.IdleInTransactionSessionTimeoutError,
    exceptions.InsufficientPrivilegeError,
    exceptions.InsufficientResourcesError,
    exceptions.InterfaceError,
    exceptions.InternalClientError,
    exceptions.InvalidAuthorizationSpecificationError,
    exceptions.InvalidCatalogNameError,
    exceptions.LockNotAvailableError,
    exceptions.OperatorInterventionError,
    exceptions.PostgresConnectionError,
    exceptions.PostgresSystemError,
    exceptions.ReadOnlySQLTransactionError,
)


def _lock_key(name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"hold:{name}".encode()).digest()[:8], signed=True)


@contextmanager
def _classified() -> Iterator[None]:
    try:
        yield
    except DatabaseProblem as problem:
        raise database_fault(problem.what) from None
    except exceptions.InternalClientError as error:
        # It is how asyncpg reports a connection that the server ended between two queries.
        raise database_fault(f"the connection broke ({error})") from error
    except _FAULTS as error:
        raise database_fault(str(error) or type(error).__name__) from error


@asynccontextmanager
async def _while_open(session: Any) -> AsyncIterator[None]:
    """Cancels the block if the session ends, and raises `Unavailable` in its place."""
    deadline, inside = asyncio.timeout(None), True
    lost = database_fault("the connection that held a lock was lost")

    def interrupt(_: object) -> None:
        if inside:
            deadline.reschedule(0)

    if session.is_closed():
        raise lost
    session.add_termination_listener(interrupt)
    try:
        async with deadline:
            yield
    except TimeoutError:
        if deadline.expired():
            raise lost from None
        raise
    finally:
        inside = False
        session.remove_termination_listener(interrupt)


async def _keep_session_state(connection: Any) -> None:
    """Pooled connections change no session state, so the pool's reset would be a wasted round trip."""


class _Reads(Sql):
    def __init__(self, connection: Any) -> None:
        self._connection = connection

    async def all(self, query: str, *args: Any) -> Sequence[Row]:
        with _classified():
            return [tuple(row) for row in await self._connection.fetch(query, *args)]

    async def stream(self, query: str, *args: Any) -> AsyncIterator[Row]:
        # A prepared FETCH keeps its columns' types, so each query needs a cursor name of its own.
        cursor = f"rows_{abs(_lock_key(query))}"
        await self.all(f"DECLARE {cursor} NO SCROLL CURSOR FOR {query}", *args)
        while rows := await self.all(f"FETCH {ROWS_AT_A_TIME} FROM {cursor}"):
            for row in rows:
                yield row
        await self.all(f"CLOSE {cursor}")


class _PostgresTx(_Reads, Tx):
    def __init__(self, connection: Any) -> None:
        _Reads.__init__(self, connection)
        Tx.__init__(self)

    async def run(self, statement: str, *args: Any) -> int:
        with _classified():
            count = (await self._connection.execute(statement, *args)).rpartition(" ")[2]
        return int(count) if count.isdigit() else 0

    async def run_many(self, statement: str, rows: Sequence[Row]) -> None:
        if rows:
            with _classified():
                await self._connection.executemany(statement, rows)


class PostgresDatabase(Database):
    shared = True

    def __init__(self, url: str) -> None:
        super().__init__()
        self._connector = Connector(url)
        self._lookups = self._make_pool(_BY_INDEX)
        self._snapshots = self._make_pool({})
        self._connection: Any = None
        self._wants_write_lock = False
        self._session: Any = None
        self._session_turn = asyncio.Lock()
        self._reconnecting = asyncio.Lock()
        self._locks: set[str] = set()
        self._aside = asyncio.Semaphore(_POOL_SIZE // 2)  # A queue for one busy row must not stop look-ups.
        self._heartbeat: asyncio.Task[None] | None = None

    async def open(self) -> None:
        await self._lookups
        await self._snapshots
        self._session = await self._connect_session()
        self._heartbeat = asyncio.create_task(self._beat())

    async def all(self, query: str, *args: Any) -> Sequence[Row]:
        return await _Reads(self._lookups).all(query, *args)

    async def write_aside(self, statement: str, *args: Any) -> Sequence[Row]:
        async with self._aside:
            while True:
                # Either error means that another statement got through, and that this one changed nothing.
                with suppress(exceptions.SerializationError, exceptions.DeadlockDetectedError):
                    return await self.all(statement, *args)

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Sql]:
        with _classified():
            connection = await self._snapshots.acquire(timeout=self._seconds_for_all_addresses())
        try:
            with _classified():
                await connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            yield _Reads(connection)
        finally:
            await asyncio.shield(self._end_snapshot(connection))

    async def _end_snapshot(self, connection: Any) -> None:
        with suppress(*_FAULTS):
            await connection.execute("ROLLBACK")
        with suppress(*_FAULTS):
            await self._snapshots.release(connection)

    @asynccontextmanager
    async def exclusive(self, name: str) -> AsyncIterator[bool]:
        # PostgreSQL grants a lock again to the session that holds it. This process's tasks share one session, so
        # `_locks` keeps them from taking the same lock.
        if name in self._locks:
            yield False
            return
        self._locks.add(name)
        session, taken = None, True  # a cancelled query may still have got the lock, so assume that it did
        try:
            session = await self._open_session()
            taken = await self._ask(session, f"SELECT WHERE pg_try_advisory_lock({_lock_key(name)})")
            async with _while_open(session):
                yield taken
        finally:
            try:
                if session and taken:
                    await asyncio.shield(self._unlock(session, name))
            finally:
                self._locks.remove(name)

    async def place(self, tx: Tx | None = None) -> str:
        # A standby that takes over has the same numbers. A dump that is loaded, or a clone of a database, has not.
        query = "SELECT oid, 'facts'::regclass::oid FROM pg_database WHERE datname = current_database()"
        [(database, table)] = await (tx or self).all(query)
        return f"database {database}, table {table}"

    def adapt_schema(self, statement: str) -> str:
        statement = re.sub(r"\bTEXT\b", 'TEXT COLLATE "C"', statement)  # sort by bytes, as SQLite does
        return re.sub(r"\bBLOB\b", "BYTEA", statement).replace(" WITHOUT ROWID", "")

    async def _begin(self) -> Tx:
        with _classified():
            if self._connection is None or self._connection.is_closed():
                self._connection = await self._connect(_WRITER_SETTINGS)
            self._wants_write_lock = True
            try:
                status = await self._connection.execute(
                    f"{_BEGIN}; SELECT pg_advisory_xact_lock({_lock_key('write')}) WHERE {_IS_WRITABLE}"
                )
                if status != "SELECT 1":
                    # The connection is dropped, because the address may lead to a new primary by now.
                    raise database_fault("PostgreSQL is read-only")
            except BaseException:
                self._connection.terminate()
                raise
            finally:
                self._wants_write_lock = False
        return _PostgresTx(self._connection)

    async def _commit(self, tx: Tx) -> None:
        notices = "".join(f"NOTIFY {_CHANNEL}, '{channel}'; " for channel in tx.channels)
        with _classified():
            # COMMIT of a transaction that has failed succeeds, and says ROLLBACK.
            if await self._connection.execute(f"{notices}COMMIT") != "COMMIT":
                raise database_fault("the transaction was rolled back")

    async def _rollback(self, tx: Tx) -> None:
        self._connection.terminate()

    async def _close(self) -> None:
        if self._heartbeat:
            self._heartbeat.cancel()
            await asyncio.wait([self._heartbeat])
        for connection in filter(None, (self._connection, self._session)):
            with suppress(*_FAULTS):
                await connection.close(timeout=_HEARTBEAT_SECONDS)
        self._lookups.terminate()
        self._snapshots.terminate()

    def _make_pool(self, settings: dict[str, str]) -> Any:
        return cast(Any, asyncpg).create_pool(
            min_size=0,
            max_size=_POOL_SIZE,
            connect=lambda *_, **__: self._connect(settings),
            reset=_keep_session_state,
        )

    async def _connect(self, settings: dict[str, str]) -> Any:
        return await self._connector.connect(_SERVER_SETTINGS | settings, self._seconds_for_one_address())

    def _seconds_for_one_address(self) -> float:
        return self._connector.url.connect_seconds or _CONNECT_SECONDS

    def _seconds_for_all_addresses(self) -> float:
        return self._seconds_for_one_address() * len(self._connector.url.addresses)

    async def _connect_session(self) -> Any:
        session = await self._connect({"idle_session_timeout": _SILENCE_ALLOWED})
        try:
            with _classified():
                await session.add_listener(_CHANNEL, lambda *notice: self._wake(notice[-1]))
        except BaseException:
            session.terminate()
            raise
        return session

    async def _open_session(self) -> Any:
        with _classified():
            # The time-out includes the wait for the lock, so the time-outs of queued callers do not add up.
            async with asyncio.timeout(self._seconds_for_all_addresses()), self._reconnecting:
                if self._session.is_closed():
                    self._session = await self._connect_session()
        return self._session

    async def _ask(self, session: Any, query: str) -> bool:
        """Whether it selects a row. A query with no arguments is not prepared, so the session is idle after it."""
        async with self._session_turn:
            with _classified():
                try:
                    return bool(await session.execute(query, timeout=_ANSWER_SECONDS) == "SELECT 1")
                except TimeoutError:
                    # The server may have gone without closing its connections, and queries on them would hang for
                    # ever. So close them all.
                    self._connector.drop_all()
                    raise

    async def _unlock(self, session: Any, name: str) -> None:
        try:
            await self._ask(session, f"SELECT pg_advisory_unlock({_lock_key(name)})")
        except Unavailable:
            session.terminate()

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            try:
                with suppress(Unavailable):
                    session = await self._open_session()
                    is_writable = await self._ask(session, f"SELECT WHERE {_IS_WRITABLE}")
                    if not is_writable or self._connector.found_read_only:
                        # A replica that only reads would never learn that another server has taken over.
                        with _classified():
                            (await self._connect({})).terminate()
                    if self._wants_write_lock:
                        await self._end_frozen_writer(session)
            except Exception:
                log.exception("a heartbeat to the database failed")

    async def _end_frozen_writer(self, session: Any) -> None:
        query = _END_SILENT_HOLDER.format(key=_lock_key("write"), silence=_SILENCE_ALLOWED)
        if await self._ask(session, query):
            log.warning("another process went silent in the middle of a write, which is now rolled back")
