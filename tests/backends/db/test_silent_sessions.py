"""A process that goes silent loses its locks, wherever in the protocol it has stopped."""

import asyncio

import pytest

from hold.backends.db import postgres as adapter
from hold.backends.db.connect import connect
from hold.base.errors import Unavailable
from tests.backends.db.helpers import settings_for
from tests.support.forwarder import Forwarder
from tests.support.harness import eventually


@pytest.fixture(autouse=True)
def quick_heartbeats(monkeypatch):
    monkeypatch.setattr(adapter, "_HEARTBEAT_SECONDS", 0.05)


async def write(db, query="SELECT 1"):
    async with db.write() as tx:
        await tx.all(query)


async def test_a_writer_that_stops_after_preparing_a_statement_loses_its_turn(url, monkeypatch):
    async with connect(settings_for(url())) as frozen, connect(settings_for(url())) as other:
        await write(other)
        monkeypatch.setattr(adapter, "_SILENCE_ALLOWED", "300ms")
        with pytest.raises(Unavailable):
            async with frozen.write() as tx:
                await tx.all("SELECT 1")  # The first statement also closes those of the login.
                await tx._connection.prepare("SELECT 2")
                state = "SELECT state FROM pg_stat_activity WHERE pid = $1"
                assert await other.value(state, tx._connection.get_server_pid()) == "active"
                await asyncio.wait_for(write(other), 10)
        await write(frozen)


async def test_a_writer_whose_statement_is_slow_keeps_its_turn(url, monkeypatch):
    async with connect(settings_for(url())) as slow, connect(settings_for(url())) as other:
        await write(other)
        monkeypatch.setattr(adapter, "_SILENCE_ALLOWED", "300ms")
        async with slow.write() as tx:
            waiting = asyncio.create_task(write(other))
            await tx.run("SELECT pg_sleep(0.6)")
        await waiting


async def test_a_session_that_stops_in_the_middle_of_a_query_loses_its_locks(url, tls_postgres, monkeypatch):
    frozen = asyncio.Event()

    async def work(db):
        async with db.exclusive("job"), db.exclusive("part of the job") as taken:
            assert taken
            frozen.set()

    async def is_free(db):
        async with db.exclusive("job") as taken:
            return taken

    async with (
        connect(settings_for(url())) as other,
        Forwarder(tls_postgres.server.port, lambda data: b"" if frozen.is_set() else data) as link,
    ):
        monkeypatch.setattr(adapter, "_SILENCE_ALLOWED", "1s")
        monkeypatch.setattr(adapter, "_ANSWER_SECONDS", 60)
        async with connect(settings_for(url(port=link.port))) as db:
            working = asyncio.create_task(work(db))
            try:
                await frozen.wait()
                await eventually(lambda: is_free(other), 10)
            finally:
                await link.cut()
                await asyncio.wait([working])


async def test_the_server_gives_up_on_a_writer_that_takes_none_of_its_result(url):
    async with connect(settings_for(url())) as db, db.write() as tx:
        assert await tx.value("SHOW tcp_user_timeout") == "20000"
