"""Wherever a PostgreSQL snapshot is cancelled, its transaction ends and its connection goes back to the pool."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager
from importlib import import_module

import pytest

from hold.backends.db.facts import write_fact
from tests.support.engines import on_postgres
from tests.support.harness import eventually

asyncpg = pytest.importorskip("asyncpg")
POOL_SIZE = import_module("hold.backends.db.postgres")._POOL_SIZE
MORE_THAN_THE_POOL = POOL_SIZE + 2
COUNT = "SELECT COUNT(*) FROM facts"
ENDLESS = "SELECT pg_sleep(3600)"

pytestmark = on_postgres


@pytest.fixture
def cancel_during(monkeypatch):
    """Cancels a task when the next such statement has been sent, and before its answer is read."""
    execute, victims = asyncpg.Connection.execute, {}

    async def execute_and_cancel(connection, statement, *args, **options):
        if task := victims.pop(statement.split()[0], None):
            asyncio.get_running_loop().call_soon(task.cancel)
        return await execute(connection, statement, *args, **options)

    monkeypatch.setattr(asyncpg.Connection, "execute", execute_and_cancel)
    return victims.__setitem__


def start_reading(db, query=COUNT):
    async def read():
        async with db.snapshot() as snapshot:
            await snapshot.all(query)

    return asyncio.create_task(read())


async def start_endless_query(db):
    reader = start_reading(db, ENDLESS)
    sleeping = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    await eventually(lambda: db.value(sleeping))
    return reader


@asynccontextmanager
async def snapshots(db, count):
    async with AsyncExitStack() as stack:
        yield [await stack.enter_async_context(db.snapshot()) for _ in range(count)]


async def assert_ends_cancelled(db, reader):
    async def no_transaction_is_open():
        return not await db.value(
            """SELECT COUNT(*) FROM pg_stat_activity
               WHERE application_name = 'hold' AND state <> 'idle' AND pid <> pg_backend_pid()"""
        )

    await eventually(reader.done)
    assert reader.cancelled(), reader.exception()
    await eventually(no_transaction_is_open)


async def assert_the_whole_pool_works(db):
    """All connections at once, so that the loss of even one shows, and none may see an earlier moment."""
    async with db.write() as tx:
        await write_fact(tx, "later", "")
    async with snapshots(db, POOL_SIZE) as opened:
        assert [await snapshot.value(COUNT) for snapshot in opened] == [1] * POOL_SIZE


@pytest.mark.parametrize("statement", ["BEGIN", "ROLLBACK"])
async def test_cancelled_while_it_begins_or_ends(db, cancel_during, statement):
    for _ in range(MORE_THAN_THE_POOL):
        reader = start_reading(db)
        cancel_during(statement, reader)
        await assert_ends_cancelled(db, reader)
    await assert_the_whole_pool_works(db)


@pytest.mark.parametrize("again_while_it_ends", [False, True])
async def test_cancelled_in_a_query(db, cancel_during, again_while_it_ends):
    for _ in range(MORE_THAN_THE_POOL):
        reader = await start_endless_query(db)
        if again_while_it_ends:
            cancel_during("ROLLBACK", reader)
        reader.cancel()
        await assert_ends_cancelled(db, reader)
    await assert_the_whole_pool_works(db)


async def test_cancelled_while_it_waits_for_a_connection(db):
    async with snapshots(db, POOL_SIZE):
        readers = [start_reading(db) for _ in range(MORE_THAN_THE_POOL)]
        await db.value(COUNT)  # a round trip, in which they all join the queue
        for reader in readers:
            reader.cancel()
        await asyncio.wait(readers)
    for reader in readers:
        await assert_ends_cancelled(db, reader)
    await assert_the_whole_pool_works(db)


async def test_cancelled_just_as_it_is_handed_a_connection(db):
    async with snapshots(db, POOL_SIZE - 1):
        for turns in range(MORE_THAN_THE_POOL):
            async with db.snapshot():
                reader = start_reading(db)
                await db.value(COUNT)
            for _ in range(turns):
                await asyncio.sleep(0)
            reader.cancel()
            await asyncio.wait([reader])
            assert reader.cancelled() or reader.exception() is None  # it may have finished first
    await assert_the_whole_pool_works(db)
