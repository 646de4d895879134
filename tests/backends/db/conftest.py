import os

import pytest

from hold.backends.db.connect import connect
from hold.backends.db.migrate import migrate
from hold.settings import Settings
from tests.support.certificate import Certificate
from tests.support.needs import free_port
from tests.support.postgres import PASSWORD, run_postgres


@pytest.fixture
def settings(tmp_path, database_config):
    return Settings.model_validate({"data_dir": str(tmp_path), **database_config})


@pytest.fixture
async def db(settings):
    """With one table, made by migration 1."""
    async with connect(settings) as db:
        await migrate(db, {1: "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)"})
        yield db


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    return Certificate(tmp_path_factory.mktemp("certificate"))


@pytest.fixture(scope="session")
def tls_postgres(certificate):
    """A server on loopback that offers TLS, and asks for passwords."""
    with run_postgres(port=free_port(), certificate=certificate, fsync="off") as server:
        yield server


@pytest.fixture
async def role(tls_postgres):
    """A role that is no superuser, and owns a schema of its own name in the database `postgres`."""
    async with tls_postgres.role() as name:
        await tls_postgres.execute(f"CREATE SCHEMA {name} AUTHORIZATION {name}")
        yield name


@pytest.fixture
def url(tls_postgres, role, tmp_path, monkeypatch):
    """Makes URLs for that role. This user's own PostgreSQL files and variables are kept out."""
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)

    def make(query="", *, user=role, password=PASSWORD, host="localhost", port=None, name="postgres"):
        return f"postgresql://{user}:{password}@{host}:{port or tls_postgres.server.port}/{name}?{query}"

    return make
