"""The group commit: writers that queue together share a transaction, and not each other's failures."""

import asyncio

import pytest

from hold.backends.db.base import database_fault
from hold.backends.db.connect import connect
from hold.backends.db.facts import write_fact
from hold.base.errors import Unavailable
from tests.support.engines import on_postgres, on_sqlite


async def names(sql):
    return await sql.column("SELECT name FROM facts ORDER BY name")


async def write(db, name, then=None):
    async with db.write() as tx:
        await write_fact(tx, name, "")
        if then:
            await then(tx)


async def test_queued_writers_share_commits_and_lose_no_update(db):
    async def increment():
        async with db.write() as tx:
            count = int(await tx.value("SELECT value FROM facts") or 0)
            await asyncio.sleep(0)
            await write_fact(tx, "count", str(count + 1))
        assert int(await db.value("SELECT value FROM facts")) > count

    before = db.generation
    await asyncio.gather(*(increment() for _ in range(40)))
    assert await db.value("SELECT value FROM facts") == "40"
    assert db.generation - before <= 2


async def test_a_failed_writer_leaves_nothing_and_its_neighbours_commit(db):
    called = []

    async def succeed(tx):
        tx.after_commit(lambda: called.append("good"))

    async def give_up(tx):
        tx.after_commit(lambda: called.append("bad"))
        raise KeyError

    async def break_a_rule(tx):
        await tx.run("INSERT INTO facts VALUES ('a', 'again')")

    steps = zip("abcd", (succeed, give_up, break_a_rule, succeed), strict=True)
    outcomes = await asyncio.gather(*(write(db, *step) for step in steps), return_exceptions=True)
    assert [outcome is None for outcome in outcomes] == [True, False, False, True]
    assert (await names(db), called) == (["a", "d"], ["good", "good"])


async def test_a_cancelled_writer_is_undone_and_frees_the_turn(db):
    inside = asyncio.Event()

    async def hang(_):
        inside.set()
        await asyncio.Event().wait()

    first, stuck, last = map(asyncio.create_task, (write(db, "a"), write(db, "b", hang), write(db, "c")))
    await inside.wait()
    assert (await names(db), first.done()) == ([], False)
    stuck.cancel()
    await asyncio.gather(first, last)
    assert await names(db) == ["a", "c"]


async def test_a_snapshot_sees_one_moment_while_writers_go_on(db):
    await write(db, "a")
    async with db.snapshot() as snapshot:
        assert await names(snapshot) == ["a"]
        await write(db, "b")
        assert (await names(snapshot), await names(db)) == (["a"], ["a", "b"])


async def test_transactions_do_not_nest(db):
    with pytest.raises(RuntimeError, match="do not nest"):
        await write(db, "a", lambda _: write(db, "b"))
    assert await names(db) == []


async def test_work_left_for_the_whole_batch_fails_the_whole_batch(db):
    class Failing:
        async def finish(self):
            raise OSError("no room")

    async def leave_work(name):
        async with db.write(join_unfinished=True) as tx:
            await write_fact(tx, name, "")
            tx.unfinished = Failing()

    outcomes = await asyncio.gather(leave_work("a"), leave_work("b"), return_exceptions=True)
    assert [type(outcome) for outcome in outcomes] == [Unavailable] * 2
    await write(db, "c")
    assert await names(db) == ["c"]


@on_sqlite
async def test_on_a_full_disk_exactly_the_acknowledged_writes_are_stored(db):
    async def store(name, size):
        async with db.write() as tx:
            await write_fact(tx, name, "x" * size)
        return name

    async with db.write() as tx:
        await tx.all(f"PRAGMA max_page_count = {await tx.value('PRAGMA page_count') + 10}")
    sizes = {"a": 10, "b": 100_000, "c": 10, "d": 30_000, "e": 30_000, "f": 10}
    outcomes = await asyncio.gather(*(store(*each) for each in sizes.items()), return_exceptions=True)
    assert {type(outcome) for outcome in outcomes} == {str, Unavailable}
    assert await names(db) == [outcome for outcome in outcomes if type(outcome) is str]
    async with db.write() as tx:
        await tx.all("PRAGMA max_page_count = 1000000")
    assert await store("b", 100_000) in await names(db)


@on_postgres
async def test_a_lost_connection_fails_its_batch_and_the_next_one_reconnects(db, engine):
    async def lose_connection(tx):
        await engine.execute(
            f"SELECT pg_terminate_backend({await tx.value('SELECT pg_backend_pid()')}, 5000)"
        )

    outcomes = await asyncio.gather(write(db, "a"), write(db, "b", lose_connection), return_exceptions=True)
    assert [type(outcome) for outcome in outcomes] == [Unavailable] * 2
    await write(db, "c")
    assert await names(db) == ["c"]


@on_postgres
async def test_two_replicas_take_turns(db, settings):
    async def append(replica):
        async with replica.write() as tx:
            await write_fact(tx, f"{len(await names(tx)):02}", "")

    async with connect(settings) as other:
        await asyncio.gather(*(append(replica) for replica in [db, other] * 10))
    assert len(await names(db)) == 20


async def test_writers_queued_behind_a_start_that_fails_do_not_each_try_again(db, monkeypatch):
    attempts = []

    async def time_out():
        attempts.append(await asyncio.sleep(0))
        raise database_fault("timed out")

    with monkeypatch.context() as patch:
        patch.setattr(db, "_begin", time_out)
        outcomes = await asyncio.gather(*(write(db, name) for name in "abc"), return_exceptions=True)
    assert (list(map(type, outcomes)), len(attempts)) == ([Unavailable] * 3, 1)
    await write(db, "later")
    assert await names(db) == ["later"]
