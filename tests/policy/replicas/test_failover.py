"""A real standby takes over from its primary."""

import asyncio

import pytest

from hold.backends.db.connect import connect
from tests.backends.db.helpers import answer
from tests.ops.helpers import faults
from tests.policy.replicas.helpers import via
from tests.support.callers import Refused, refusal
from tests.support.forwarder import Forwarder
from tests.support.harness import eventually
from tests.support.needs import free_port
from tests.support.postgres import PASSWORD, run_postgres

UNAVAILABLE = (503, "DatabaseUnavailable")


@pytest.fixture
def database_config():
    return {}


@pytest.fixture
def engine():
    return None


@pytest.fixture
async def primary():
    with run_postgres(port=free_port(), fsync="off") as server:
        await server.execute(
            f"CREATE ROLE hold LOGIN PASSWORD '{PASSWORD}'; CREATE SCHEMA AUTHORIZATION hold"
        )
        yield server


@pytest.fixture
async def standby(primary):
    """It has applied each write before that is acknowledged."""
    with run_postgres(port=free_port(), standby_of=primary, fsync="off") as server:
        await eventually(lambda: finds(primary, "SELECT FROM pg_stat_replication WHERE state = 'streaming'"))
        await configure(primary, "synchronous_standby_names", "*")
        await eventually(lambda: finds(primary, "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'"))
        yield server


async def finds(server, query):
    return await server.execute(query) != "SELECT 0"


async def configure(server, name, value):
    await server.execute(f"ALTER SYSTEM SET {name} = '{value}'")
    await server.execute("SELECT pg_reload_conf()")
    await eventually(lambda: finds(server, f"SELECT WHERE current_setting('{name}') = '{value}'"))


def at(*ports):
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return {"url": f"postgresql://hold:{PASSWORD}@{hosts}/postgres"}


async def is_ready(hold):
    async with hold.http.get(f"{hold.url}/xrpc/_ready") as response:
        return response.status == 200


async def push_soon(user, layer):
    async def attempt():
        try:
            return await user.push(layer)
        except Refused as refused:
            assert refused.kind == UNAVAILABLE

    return await eventually(attempt)


async def test_an_address_that_leads_to_a_standby_for_a_moment_and_then_to_a_promoted_one(
    primary, standby, make_replica
):
    async with Forwarder(primary.server.port) as address:
        hold = await make_replica().start(database=at(address.port))
        user = await hold.member()
        images = [await user.push(b"first")]

        async def lead_to_the_standby():
            address.target = standby.server.port
            await address.cut()
            for _ in range(3):  # Each may find one of the connections that were cut.
                assert (await refusal(hold.member())).kind == UNAVAILABLE
                assert not await is_ready(hold)

        await lead_to_the_standby()
        address.target = primary.server.port
        images.append(await push_soon(user, b"second"))
        assert await is_ready(hold)

        await primary.crash()
        await lead_to_the_standby()
        await standby.promote()
        images.append(await push_soon(user, b"third"))
        assert await is_ready(hold)
        assert [await user.can_pull(image) for image in images] == [True] * 3
        assert (await user.used(), await faults(hold)) == (len(b"firstsecondthird"), [])
        await hold.stop()


async def test_with_both_hosts_listed_a_read_only_primary_serves_reads_until_it_is_replaced(
    primary, standby, make_replica
):
    hold = await make_replica().start(database=at(standby.server.port, primary.server.port))
    user = await hold.member()
    first = await user.push(b"first")
    idle = await make_replica().start(database=hold.config["database"])  # It is never asked to write.
    await asyncio.gather(*(user.used() for _ in range(6)))  # so that the pool has several connections

    await configure(primary, "default_transaction_read_only", "on")
    assert (await refusal(hold.member())).kind == UNAVAILABLE
    assert await is_ready(hold) and await user.used() == len(b"first")

    await standby.promote()
    second = await push_soon(user, b"second")
    # The former primary still answers, but nothing is read from it, and no lock is taken there.
    await eventually(
        lambda: finds(primary, "SELECT FROM pg_stat_activity HAVING count(usename = 'hold' OR NULL) = 0")
    )
    assert await via(idle, user).used() == len(b"firstsecond")
    assert await user.can_pull(first) and await user.can_pull(second)
    async with (
        connect(hold.settings) as other,
        other.exclusive("job") as taken,
        hold.app.db.exclusive("job") as taken_twice,
    ):
        assert taken and not taken_twice
    await idle.stop()
    await hold.stop()


async def test_the_primary_is_found_among_hosts_that_the_url_does_not_list(
    primary, standby, tmp_path, monkeypatch
):
    hosts, ports = "127.0.0.1,127.0.0.1", f"{standby.server.port},{primary.server.port}"
    (services := tmp_path / "services").write_text(f"[hold]\nhost={hosts}\nport={ports}\n")
    for name, value in {"PGHOST": hosts, "PGPORT": ports, "PGSERVICEFILE": str(services)}.items():
        monkeypatch.setenv(name, value)
    for query in ("", "?service=hold"):
        url = f"postgresql://hold:{PASSWORD}@/postgres{query}"
        assert await answer(url, "SELECT inet_server_port()") == primary.server.port


async def test_no_read_only_session_outlives_the_time_when_its_database_was_so(postgres, make_replica):
    async with postgres.role() as role:
        await postgres.execute(f"CREATE SCHEMA AUTHORIZATION {role}")
        url = postgres.server.get_uri().replace("postgres@", f"{role}@")
        hold = await make_replica().start(database={"url": url})
        await postgres.execute(f"ALTER ROLE {role} SET default_transaction_read_only = on")
        await postgres.execute(
            f"SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE usename = '{role}'"
        )
        await eventually(lambda: is_ready(hold))
        assert (await refusal(hold.member())).kind == UNAVAILABLE

        await postgres.execute(f"ALTER ROLE {role} RESET default_transaction_read_only")
        await push_soon(hold.operator, b"layer")
        assert await hold.app.db.value("SHOW transaction_read_only") == "off"
        await hold.stop()
