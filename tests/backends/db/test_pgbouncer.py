"""Debian's PgBouncer between the hold and PostgreSQL, with the manual's recipe."""

import asyncio
from contextlib import contextmanager

import pytest

from hold.backends.db.connect import connect
from tests.backends.db.helpers import refusal_of, settings_for
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.manual import changed, recipes
from tests.support.needs import free_port
from tests.support.postgres import PASSWORD
from tests.support.postgres_programs import unprivileged
from tests.support.programs import serving

CONFIG = """{recipe}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users.txt
{more}
"""


@pytest.fixture
def pgbouncer(tls_postgres, role, url, tmp_path):
    """Runs it in a pool mode for a `with` block, which gets the hold's URL."""

    @contextmanager
    def run(mode, more=""):
        [recipe], port = recipes("postgresql.md", "PgBouncer", "ini"), free_port()
        server = f"host=127.0.0.1 port={tls_postgres.server.port} dbname=postgres"
        recipe = changed(recipe, {"host=db.internal port=5432": server, "=session": f"={mode}"})
        (tmp_path / "pgbouncer.ini").write_text(CONFIG.format(recipe=recipe, port=port, more=more))
        (tmp_path / "users.txt").write_text(f'"{role}" "{PASSWORD}"\n')
        user = ["--user=nobody"] if unprivileged() else []
        with serving("pgbouncer", tmp_path, port, *user, "pgbouncer.ini"):
            yield url(host="127.0.0.1", port=port, name="hold")

    return run


@on_sqlite
async def test_in_session_mode_a_hold_serves_and_its_locks_and_notifications_work(pgbouncer, start_hold):
    with pgbouncer("session") as url:
        hold = await start_hold(database={"url": url})
        assert await hold.operator.can_pull(await hold.operator.push(b"layer"))

        async def is_free():
            async with hold.app.db.exclusive("job") as taken:
                return taken

        async with connect(settings_for(url)) as other:
            heard = other.listen("news")
            async with hold.app.db.write() as tx:
                assert await tx.value("SHOW lock_timeout") == "1min"
                tx.announce("news")
            await asyncio.wait_for(heard.wait(), 20)
            assert await other.value("SELECT pg_try_advisory_lock(1)")
            async with other.exclusive("job") as taken:
                assert taken and not await is_free()
            assert await is_free()
        # The pooler keeps the session of a client that has gone, but must free its locks.
        await eventually(lambda: hold.app.db.value("SELECT pg_try_advisory_xact_lock(1)"))
        await hold.stop()


@pytest.mark.parametrize(
    ("mode", "more"),
    [("transaction", ""), ("transaction", "server_round_robin = 1"), ("statement", "")],
)
async def test_a_mode_that_shares_sessions_is_refused(pgbouncer, mode, more):
    with pgbouncer(mode, more) as url:
        # Several at once, so that the pooler has more than one session to choose from.
        for message in [*await asyncio.gather(*(refusal_of(url) for _ in range(3))), await refusal_of(url)]:
            assert "Set pool_mode = session" in message
        assert "under [databases]" in await refusal_of(url.replace("/hold?", "/other?"))
