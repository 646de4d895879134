"""The database interface, and the group commit that both engines share.

Queries are written once, in PostgreSQL's spelling: `$1` for an argument, `= ANY($1)` for a list, GREATEST and
LEAST. Flags are the integers 0 and 1. Writers take turns, across replicas too, so whatever a transaction
reads stays true until it ends, except in the few tables that `write_aside` changes.
A fault of the database itself raises `Unavailable`.
"""

import asyncio
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from hold.base.errors import Unavailable

Row = Sequence[Any]

ROWS_AT_A_TIME = 250

_FULL_BATCH = 16
_SOCKET_TO_WRITER = 3  # passes of the event loop between a request's arrival and its call to `write`


def database_fault(cause: object) -> Unavailable:
    return Unavailable("DatabaseUnavailable", f"the database cannot be used just now: {cause}")


class Sql(ABC):
    """Anything that can be read from."""

    @abstractmethod
    async def all(self, query: str, *args: Any) -> Sequence[Row]: ...

    async def one(self, query: str, *args: Any) -> Row | None:
        rows = await self.all(query, *args)
        return rows[0] if rows else None

    async def value(self, query: str, *args: Any) -> Any:
        rows = await self.all(query, *args)
        return rows[0][0] if rows else None

    async def column(self, query: str, *args: Any) -> list[Any]:
        return [row[0] for row in await self.all(query, *args)]

    async def scan(self, query: str, *args: Any) -> Sequence[Row]:
        """One query that may take long. It never runs on the event loop."""
        return await self.all(query, *args)

    async def stream(self, query: str, *args: Any) -> AsyncIterator[Row]:
        """In a snapshot, only a few rows are in memory at a time. Read them all, or leave the snapshot by an error."""
        for row in await self.scan(query, *args):
            yield row


class Unfinished(Protocol):
    """Work that consecutive writers put off so that it is done once for them all, such as signing a repo commit."""

    async def finish(self) -> None: ...


class Tx(Sql):
    """The write transaction. Do no network or storage I/O inside one: every other writer is waiting."""

    def __init__(self) -> None:
        self.channels: set[str] = set()
        self.callbacks: list[Callable[[], object]] = []
        self.must_write: Callable[[Tx], Awaitable[None]] | None = None
        """Run when the current writer's block ends. If the block raises, it gets a transaction of its own."""
        self.unfinished: Unfinished | None = None
        """This work is finished before the commit, and before any writer that does not pass `join_unfinished`."""

    @abstractmethod
    async def run(self, statement: str, *args: Any) -> int:
        """Returns the number of rows changed."""

    @abstractmethod
    async def run_many(self, statement: str, rows: Sequence[Row]) -> None: ...

    def announce(self, channel: str) -> None:
        """Wake this channel's listeners on every replica after the commit. A wake-up can be lost."""
        self.channels.add(channel)

    def after_commit(self, callback: Callable[[], object]) -> None:
        self.callbacks.append(callback)


@dataclass
class _Batch:
    tx: Tx
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    fault: BaseException | None = None
    writers: int = 0


async def _let_writers_join(batch: _Batch) -> None:
    """Yield to the event loop, so that requests already received can join this commit. No timer is involved."""
    writers = 0
    while writers < batch.writers < _FULL_BATCH:
        writers = batch.writers
        for _ in range(_SOCKET_TO_WRITER):
            await asyncio.sleep(0)


class Database(Sql):
    """Use `all`, `one`, `value` and `column` only for look-ups by index, and `scan` or `snapshot` for longer reads."""

    shared: bool
    """Whether other processes may write too."""

    def __init__(self) -> None:
        self.generation = 0
        """Rises with each commit of this process."""
        self._turn = asyncio.Lock()
        self._writer: asyncio.Task[Any] | None = None
        self._batch: _Batch | None = None
        self._last_failed_start: Unavailable | None = None
        self._committers: set[asyncio.Task[None]] = set()
        self._listeners: defaultdict[str, list[asyncio.Event]] = defaultdict(list)

    @asynccontextmanager
    async def write(self, *, join_unfinished: bool = False) -> AsyncIterator[Tx]:
        """All or nothing, and on disk when the block ends. Writers that queue together share one sync."""
        if self._writer is asyncio.current_task():
            raise RuntimeError("write transactions do not nest")
        failed_before, must_write = self._last_failed_start, None
        try:
            async with self._turn:
                self._writer = asyncio.current_task()
                try:
                    batch = await self._join_batch(failed_before, join_unfinished)
                    tx = batch.tx
                    callbacks, unfinished, tx.must_write = len(tx.callbacks), tx.unfinished, None
                    try:
                        await tx.run("SAVEPOINT change")
                        yield tx
                        if tx.must_write:
                            await tx.must_write(tx)
                        await tx.run("RELEASE change")
                    except BaseException:
                        del tx.callbacks[callbacks:]
                        tx.unfinished, must_write = unfinished, tx.must_write
                        await self._undo_change(batch)
                        raise
                finally:
                    self._writer = None
        except Exception:
            if must_write:
                async with self.write() as tx:
                    await must_write(tx)
            raise
        await batch.ended.wait()
        if batch.fault is not None:
            raise database_fault(batch.fault.__cause__ or batch.fault) from batch.fault

    async def write_aside(self, statement: str, *args: Any) -> Sequence[Row]:
        """One atomic statement that is committed by itself, for counting against a limit. Returns its rows.

        On PostgreSQL it does not take the writer's turn, and a replica that freezes cannot be left holding its locks.
        It would still wait for a row that a writer has changed, so no writer may change the rows that it does.
        """
        async with self.write(join_unfinished=True) as tx:
            return await tx.all(statement, *args)

    async def scan(self, query: str, *args: Any) -> Sequence[Row]:
        async with self.snapshot() as snapshot:
            return await snapshot.all(query, *args)

    def listen(self, channel: str) -> asyncio.Event:
        """An event that is set by each `announce`. Clear it before reading, and poll as well."""
        event = asyncio.Event()
        self._listeners[channel].append(event)
        return event

    async def close(self) -> None:
        await asyncio.gather(*self._committers)
        await self._close()

    @abstractmethod
    def snapshot(self) -> AbstractAsyncContextManager[Sql]:
        """Reads that see one moment's data, off the event loop, while writers go on."""

    @abstractmethod
    def exclusive(self, name: str) -> AbstractAsyncContextManager[bool]:
        """Try to take a named lock that is freed if this process dies. Yields whether it was taken."""

    @abstractmethod
    async def place(self, tx: Tx | None = None) -> str:
        """Where the rows are stored, as text that changes when they are copied and not when the hold restarts."""

    @abstractmethod
    def adapt_schema(self, statement: str) -> str:
        """Turn a migration's statement into this engine's dialect."""

    @abstractmethod
    async def _begin(self) -> Tx: ...

    @abstractmethod
    async def _commit(self, tx: Tx) -> None: ...

    @abstractmethod
    async def _rollback(self, tx: Tx) -> None: ...

    @abstractmethod
    async def _close(self) -> None: ...

    def _wake(self, channel: str) -> None:
        for event in self._listeners[channel]:
            event.set()

    async def _join_batch(self, failed_before: Unavailable | None, join_unfinished: bool) -> _Batch:
        if self._last_failed_start is not failed_before and self._last_failed_start:
            # A transaction failed to begin while this writer waited. Trying again would make each writer in the
            # queue wait for a time-out of its own.
            raise Unavailable(self._last_failed_start.name, self._last_failed_start.message)
        batch = self._batch or await self._start_batch()
        batch.writers += 1
        if batch.tx.unfinished and not join_unfinished:
            await self._finish(batch)
        return batch

    async def _start_batch(self) -> _Batch:
        try:
            batch = self._batch = _Batch(await self._begin())
        except Unavailable as fault:
            self._last_failed_start = fault
            raise
        # The lock is fair, so the committer runs after the writers that are already waiting.
        committer = asyncio.create_task(self._commit_batch(batch))
        self._committers.add(committer)
        committer.add_done_callback(self._committers.discard)
        return batch

    async def _finish(self, batch: _Batch) -> None:
        unfinished, batch.tx.unfinished = batch.tx.unfinished, None
        try:
            if unfinished:
                await unfinished.finish()
        except BaseException as fault:
            await self._fail(batch, fault)
            raise

    async def _undo_change(self, batch: _Batch) -> None:
        try:
            await batch.tx.run("ROLLBACK TO change")
            await batch.tx.run("RELEASE change")
        except BaseException as fault:
            await self._fail(batch, fault)

    async def _fail(self, batch: _Batch, fault: BaseException) -> None:
        if batch.fault is not None:
            return
        self._batch = None
        batch.fault = fault
        batch.ended.set()
        with suppress(Unavailable):
            await self._rollback(batch.tx)

    async def _commit_batch(self, batch: _Batch) -> None:
        await _let_writers_join(batch)
        async with self._turn:
            if batch.fault is not None:
                return
            try:
                await self._finish(batch)
                await self._commit(batch.tx)
            except Exception as fault:
                await self._fail(batch, fault)
                return
            finally:
                self.generation += 1
            self._batch = None
            batch.ended.set()
        for channel in batch.tx.channels:
            self._wake(channel)
        for callback in batch.tx.callbacks:
            callback()
