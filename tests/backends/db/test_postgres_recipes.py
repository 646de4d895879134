"""The manual's recipes for PostgreSQL, run by a shell as roles that are no superusers. Only the address is changed."""

import asyncio
import json
import os
import sys
from pathlib import Path

import pytest
import yaml

from tests.ops.helpers import faults
from tests.support.engines import on_sqlite
from tests.support.manual import changed, recipes
from tests.support.postgres import PASSWORD
from tests.support.process import HoldProcess
from tests.support.programs import Program

pytestmark = on_sqlite

[MAKE_DATABASE] = recipes("postgresql.md", "Setting up", "sql")
[SERVE] = recipes("postgresql.md", "Setting up", "sh")


class Terminal:
    """An operator's shell, on a machine that trusts the server's certificate."""

    def __init__(self, postgres, certificate, config, folder):
        self.address = {"db.internal": f"localhost:{postgres.server.port}"}
        variables = postgres.server.environment
        self.variables = variables | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{variables['PATH']}",
            "HOME": str(folder),
            "TMPDIR": str(folder),
            "HOLD_CONFIG": str(folder / "config.yaml"),
            "SSL_CERT_FILE": str(certificate.path),
        }
        self.folder = folder
        folder.mkdir()
        (folder / "config.yaml").write_text(json.dumps(config))

    async def run(self, script, **variables):
        await Program("sh", self.folder, "-ec", **self.variables | variables)(script)


class StartedByTheManual(HoldProcess):
    def __init__(self, config, directory, terminal):
        super().__init__(config, directory, terminal.folder)
        self._terminal = terminal

    async def _spawn(self, *_, **streams):
        # With `exec`, the signal that stops the hold reaches it.
        script = changed(SERVE, self._terminal.address | {"hold serve": "exec hold serve"})
        options = {"cwd": self.folder, "env": self._terminal.variables, **streams}
        return await asyncio.create_subprocess_exec("sh", "-ec", script, **options)


@pytest.fixture
def terminal(tls_postgres, certificate, config, tmp_path):
    return Terminal(tls_postgres, certificate, config, tmp_path / "terminal")


@pytest.fixture
async def as_administrator(tls_postgres, terminal):
    """Runs SQL in psql as a provider's administrator. The manual's role and database have been made with it."""
    async with tls_postgres.role("CREATEROLE CREATEDB") as name:
        login = f"postgresql://{name}:{PASSWORD}@127.0.0.1:{tls_postgres.server.port}/postgres"

        async def run(sql):
            (terminal.folder / "script.sql").write_text(sql)
            await terminal.run(f"psql --set=ON_ERROR_STOP=on --file=script.sql {login}")

        try:
            await run(MAKE_DATABASE)
            yield run
        finally:
            await tls_postgres.execute("DROP DATABASE IF EXISTS hold WITH (FORCE)")
            await tls_postgres.execute("DROP ROLE IF EXISTS hold")


async def test_a_hold_is_set_up_dumped_lost_and_brought_back(
    as_administrator, terminal, certificate, config, directory
):
    [dump, bring_back] = recipes("operations.md", "PostgreSQL", "sh")
    exports = changed(SERVE, terminal.address | {"hold serve": ""})
    hold = StartedByTheManual(config, directory, terminal)
    try:
        await hold.start()
        member = await hold.member()
        image = await member.push(b"layer")
        await terminal.run(exports + dump, PGSSLROOTCERT=certificate.path)
        await hold.operator.push(b"after the dump")
        await hold.stop()

        await as_administrator(f"DROP DATABASE hold WITH (FORCE); {MAKE_DATABASE.splitlines()[-1]}")
        await terminal.run(exports + bring_back, PGSSLROOTCERT=certificate.path)
        await hold.start()
        assert await member.can_pull(image)
        assert (await member.used(), await hold.operator.used()) == (len(b"layer"), 0)
        async with hold.subscribe(0) as firehose:
            assert b"#sync" in await firehose.receive_bytes(timeout=20)
    finally:
        await hold.stop()


async def test_a_hold_moves_from_sqlite_and_starts_with_the_replicas_url(
    as_administrator, terminal, certificate, hold, monkeypatch
):
    [move] = recipes("operations.md", "Moving to PostgreSQL", "sh")
    [settings] = recipes("replicas.md", "Setting up", "yaml")
    image = await hold.operator.push(b"layer")
    await hold.stop()
    await terminal.run(changed(move, terminal.address))

    monkeypatch.setenv("HOME", str(terminal.folder))
    monkeypatch.setenv("PGPASSWORD", "change-me")
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate.path))
    await hold.start(database=yaml.safe_load(changed(settings, terminal.address))["database"])
    assert await hold.app.db.value("SELECT rolsuper FROM pg_roles WHERE rolname = current_user") is False
    assert await hold.operator.can_pull(image) and await faults(hold) == []
    await hold.stop()
