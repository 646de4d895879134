"""A database that stops answering, or is set up against the hold."""

import asyncio
import tempfile

import pytest

from hold.backends.db import postgres as adapter
from hold.backends.db.connect import connect
from tests.backends.db.helpers import settings_for
from tests.policy.replicas.helpers import Link, via
from tests.support.callers import refusal
from tests.support.harness import eventually


async def status_of(hold, path):
    async with hold.http.get(f"{hold.url}/xrpc/{path}") as response:
        return response.status


async def test_a_silent_database_ends_waiting_requests_and_readiness_but_not_liveness(
    make_replica, config, monkeypatch
):
    monkeypatch.setattr(adapter, "_HEARTBEAT_SECONDS", 0.1)
    with tempfile.TemporaryDirectory() as folder:  # pytest's is too long a name for a socket
        async with Link(config["database"]["url"], folder) as link:
            hold = await make_replica().start(database={"url": link.url})
            user = await hold.member()
            assert await status_of(hold, "_ready") == 200

            with monkeypatch.context() as impatient:
                for name in ("_ANSWER_SECONDS", "_CONNECT_SECONDS"):
                    impatient.setattr(adapter, name, 0.3)
                impatient.setattr("hold.server.monitoring.readiness._ANSWER_SECONDS", 0.3)
                link.open.clear()
                async with asyncio.timeout(30):
                    assert (await refusal(user.quota())).kind == (503, "DatabaseUnavailable")
                assert [await status_of(hold, path) for path in ("_ready", "_health")] == [503, 200]
            link.open.set()

            async def is_ready():
                return await status_of(hold, "_ready") == 200

            await eventually(is_ready)
            await user.push(b"layer")
            await hold.stop()


async def test_a_replica_frozen_in_a_write_blocks_the_others_only_for_a_while(make_replica, monkeypatch):
    other = await make_replica().start()
    monkeypatch.setitem(adapter._WRITER_SETTINGS, "idle_in_transaction_session_timeout", "1s")
    frozen = await make_replica().start()
    with pytest.raises(adapter.Unavailable):
        async with frozen.app.db.write() as tx:
            await tx.run("INSERT INTO facts (name, value) VALUES ('lost', '')")
            user = await other.member()
    assert await other.app.db.one("SELECT 1 FROM facts WHERE name = 'lost'") is None
    monkeypatch.undo()
    await via(frozen, user).push(b"layer")


async def test_a_stricter_default_isolation_breaks_no_write(replicas, config):
    url = config["database"]["url"] + "&default_transaction_isolation=serializable"
    holds = await replicas(2, database={"url": url})
    await asyncio.gather(*(hold.member() for hold in holds * 10))
    assert len(await holds[0].records("crew")) == 21


async def test_a_count_against_a_limit_is_synced_whatever_the_default(config):
    url = config["database"]["url"] + "&synchronous_commit=off"
    async with connect(settings_for(url)) as db:
        assert await db.write_aside("SHOW synchronous_commit") == [("on",)]
