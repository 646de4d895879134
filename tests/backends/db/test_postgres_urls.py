"""URLs as providers hand them out. Each works, or is refused in one line that says what to change."""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from hold.base.errors import SetupError
from tests.backends.db.helpers import answer, refusal_of
from tests.support.certificate import Certificate
from tests.support.forwarder import Forwarder
from tests.support.harness import eventually
from tests.support.needs import free_port, program
from tests.support.postgres import PASSWORD
from tests.support.postgres_programs import hand_over

IS_ENCRYPTED = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"


@pytest.fixture
def trusted_by_the_system(certificate, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate.path))


async def test_the_systems_authorities_prove_the_server(url, trusted_by_the_system):
    for query in ("sslmode=verify-full", "sslmode=verify-full&sslrootcert=system", "sslrootcert=system"):
        assert await answer(url(query), IS_ENCRYPTED)
        assert "host name that is in the server's certificate" in await refusal_of(
            url(query, host="127.0.0.1")
        )
    for query in ("sslmode=require&sslrootcert=system", "sslmode=verify-ca"):
        assert "Set sslmode=verify-full" in await refusal_of(url(query))


async def test_only_the_named_authority_is_believed(url, certificate, trusted_by_the_system, tmp_path):
    assert await answer(url(f"sslmode=verify-full&sslrootcert={certificate.path}"), IS_ENCRYPTED)
    assert await answer(
        url(f"sslmode=verify-ca&sslrootcert={certificate.path}", host="127.0.0.1"), IS_ENCRYPTED
    )
    other = Certificate(tmp_path / "other")
    for mode in ("require", "verify-ca", "verify-full"):
        assert "Add sslrootcert=FILE" in await refusal_of(url(f"sslmode={mode}&sslrootcert={other.path}"))


async def test_a_private_authority_is_unknown_until_it_is_named(url, certificate, tmp_path, monkeypatch):
    assert "Add sslrootcert=FILE" in await refusal_of(url("sslmode=verify-full"))
    with monkeypatch.context() as patch:
        patch.setenv("PGSSLMODE", "verify-full")
        assert "Add sslrootcert=FILE" in await refusal_of(url())
        patch.setenv("PGSSLROOTCERT", str(certificate.path))
        assert await answer(url(), IS_ENCRYPTED)
    (tmp_path / ".postgresql").mkdir()
    shutil.copy(certificate.path, tmp_path / ".postgresql/root.crt")
    assert await answer(url("sslmode=verify-full"), IS_ENCRYPTED)


async def test_a_client_certificate_is_shown(url, certificate):
    query = f"sslmode=require&sslcert={certificate.path}&sslkey={certificate.key}"
    shown = "SELECT client_dn FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
    assert await answer(url(query), shown) == "/CN=localhost"


async def test_tls_is_used_unless_it_is_turned_off_and_is_never_dropped_when_required(url, tls_postgres):
    modes = {"": True, "sslmode=require": True, "sslmode=allow": False, "sslmode=disable": False}
    assert {query: await answer(url(query), IS_ENCRYPTED) for query in modes} == modes
    async with Forwarder(tls_postgres.server.port, lambda data: b"N" if data == b"S" else data) as no_tls:
        assert await answer(url(port=no_tls.port), IS_ENCRYPTED) is False
        for mode in ("require", "verify-full"):
            assert "Turn on TLS at the server" in await refusal_of(url(f"sslmode={mode}", port=no_tls.port))


async def test_psqls_own_parameters_are_not_sent_to_the_server_and_its_settings_are(url):
    query = "channel_binding=prefer&gssencmode=disable&connect_timeout=5&keepalives_idle=30&sslsni=1"
    assert await answer(url(f"{query}&work_mem=7MB"), "SHOW work_mem") == "7MB"
    assert await answer(url("options=-c%20work_mem%3D9MB"), "SHOW work_mem") == "9MB"
    assert await answer(url("replication=false&ignore_system_indexes=off"), "SELECT 1") == 1


async def test_a_url_with_no_path_takes_its_database_from_elsewhere(url, tmp_path, monkeypatch):
    bare, query = url().partition("/postgres?")[0], "SELECT current_database()"
    assert await answer(f"{bare}?dbname=template1", query) == "template1"
    monkeypatch.setenv("PGDATABASE", "postgres")
    assert await answer(bare, query) == "postgres"


async def test_the_variables_may_list_several_hosts(url, role, tls_postgres, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    monkeypatch.setenv("PGUSER", role)
    monkeypatch.setenv("PGPORT", f"{free_port()},{tls_postgres.server.port}")
    assert await answer("postgresql://127.0.0.1,127.0.0.1/postgres", "SELECT 1") == 1
    monkeypatch.setenv("PGHOST", "127.0.0.1,127.0.0.1")
    assert 'database "a@b" does not exist' in await refusal_of("postgresql:///a@b")
    assert "is not of the form" in await refusal_of(f"postgresql:///{role}:{PASSWORD}@localhost/postgres")


async def test_a_mode_that_checks_nothing_ignores_the_systems_authorities(url, monkeypatch):
    monkeypatch.setenv("PGSSLROOTCERT", "system")
    assert [await answer(url(f"sslmode={mode}"), IS_ENCRYPTED) for mode in ("disable", "prefer")] == [
        False,
        True,
    ]


async def test_a_password_that_only_tls_asks_for_is_not_needed(url, role, tls_postgres):
    rules = tls_postgres.server.data / "pg_hba.conf"
    rules.write_text(f"hostnossl all {role} 127.0.0.1/32 trust\n{rules.read_text()}")
    await tls_postgres.execute("SELECT pg_reload_conf()")

    async def is_let_in():
        with suppress(SetupError):
            return await answer(url(password="none"), IS_ENCRYPTED) is False

    await eventually(is_let_in, 5)
    assert "Correct the user and password" in await refusal_of(url("sslmode=require", password="none"))


async def test_connect_timeout_ends_the_wait_for_a_silent_host_and_the_next_is_tried(url):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1]
        async with asyncio.timeout(9):  # The default is 10 seconds.
            message, answered = await asyncio.gather(
                refusal_of(url("connect_timeout=1", host="127.0.0.1", port=port)),
                answer(url("connect_timeout=2", host=f"127.0.0.1:{port},localhost"), "SELECT 1"),
            )
    assert "timed out" in message and "raise connect_timeout" in message and answered == 1


async def test_each_mistake_is_named_with_its_cure(url, tmp_path):
    cures = {
        url("sslmode=require&channel_binding=require"): "Remove channel_binding, and set sslmode=verify-full",
        url("connect_timeout=soon"): "connect_timeout=10",
        url("sslmode=yes"): "Use one of disable,",
        url(f"sslmode=verify-full&sslrootcert={tmp_path}/absent.pem"): "absent.pem for TLS",
        url(f"sslcert={tmp_path}/absent.pem"): "Point sslcert and sslkey",
        url("pgbouncer=true"): '"pgbouncer". Correct that parameter',
        url("search_path=absent"): "CREATE SCHEMA",
        url("default_transaction_read_only=on"): "Turn default_transaction_read_only off",
        url(password=f"{PASSWORD}2"): "Correct the user and password",
        url(password=f"{PASSWORD}/1"): "Percent-encode",
        url(password=f"{PASSWORD}#1"): "Percent-encode",
        url(password=f"{PASSWORD}?1"): "Percent-encode",
        url(password=f"[{PASSWORD}]"): "Percent-encode",
        url(name="absent"): "createdb",
        url(port=70000): "is not of the form",
        url(port=free_port()): "that PostgreSQL is up",
    }
    for mistaken, cure in cures.items():
        assert cure in await refusal_of(mistaken)


def test_a_closed_home_directory_is_no_obstacle(url, certificate, tmp_path):
    (home := tmp_path / "closed").mkdir(mode=0)
    hand_over(home)
    # Like the systemd unit's user, root without these capabilities is kept out.
    limited = (
        [program("setpriv"), "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    )
    variables = {
        "HOME": str(home),
        "HOLD_DATABASE_URL": url("sslmode=verify-full"),
        "SSL_CERT_FILE": str(certificate.path),
    }
    try:
        assert subprocess.run([*limited, "ls", home], capture_output=True).returncode != 0
        command = [*limited, sys.executable, "-m", "hold", "check"]
        finished = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)
    finally:
        home.chmod(0o700)
    assert "there is no hold" in finished.stderr
