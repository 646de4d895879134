"""Engines that are too old. Debian has one version of each, so here they only say that they are older."""

import re
import sqlite3

import pytest

from hold.backends.db.connect import open_database
from hold.base.errors import SetupError
from hold.ops.doctor import diagnose
from hold.settings import Settings
from tests.backends.db.helpers import answer, refusal_of
from tests.support.engines import on_sqlite
from tests.support.forwarder import Forwarder


async def test_postgres_before_14_is_refused(url, tls_postgres):
    def calling_itself(version):
        return lambda data: re.sub(rb"(?<=server_version\0)\d\d", version, data)

    async with Forwarder(tls_postgres.server.port, calling_itself(b"13")) as old:
        message = await refusal_of(url("sslmode=disable", port=old.port))
    assert message == "PostgreSQL 13 is too old. Upgrade the server to 14 or newer."
    async with Forwarder(tls_postgres.server.port, calling_itself(b"14")) as oldest:
        assert await answer(url("sslmode=disable", port=oldest.port), "SELECT 1") == 1


@on_sqlite
async def test_sqlite_before_3_35_is_refused_before_a_database_is_made(config, clock, monkeypatch):
    settings = Settings.model_validate(config)
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.34.1")
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(SetupError, match=r"SQLite 3\.34\.1 is too old.*3\.35 or newer"):
        async with open_database(settings):
            pass
    [database] = [each for each in await diagnose(settings, clock) if each.name == "database"]
    assert database.status == "failed" and "3.35 or newer" in database.fix
    assert not settings.sqlite_path.exists()

    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 35, 0))
    async with open_database(settings):
        assert settings.sqlite_path.exists()
