"""Roles without all rights, and databases that are not as the hold would make them."""

import re

import pytest

from hold.backends.db.connect import connect
from hold.backends.db.migrate import bundled_migrations, migrate
from hold.base.errors import SetupError
from hold.ops.backup import back_up
from hold.ops.db_copy import copy_database
from hold.ops.doctor import diagnose
from hold.ops.restore import restore
from hold.settings import Settings
from tests.backends.db.helpers import answer, refusal_of, settings_for, start
from tests.support.engines import on_sqlite
from tests.support.harness import merged


def command_in(message):
    return re.search("`(.*)`", message)[1]


@pytest.fixture
async def guest(tls_postgres):
    """A role that owns nothing."""
    async with tls_postgres.role() as name:
        yield name


@on_sqlite
async def test_every_way_in_tells_a_role_that_does_not_own_the_database_what_to_grant(
    url, guest, role, tls_postgres, hold, tmp_path
):
    await tls_postgres.execute(f"GRANT USAGE ON SCHEMA {role} TO {guest}")
    target = url(f"search_path={role}", user=guest)
    on_target = Settings.model_validate(merged(hold.config, {"database": {"url": target}}))
    await hold.stop()
    await back_up(hold.settings, hold.clock, tmp_path / "backup")

    message = await refusal_of(target)
    assert command_in(message) == f"GRANT CREATE ON SCHEMA {role} TO {guest}"
    with pytest.raises(SetupError, match=re.escape(message)):
        await copy_database(hold.settings, target)
    with pytest.raises(SetupError, match=re.escape(message)), (tmp_path / "backup").open("rb") as file:
        await restore(on_target, hold.clock, file)
    found = {each.name: each for each in await diagnose(on_target, hold.clock)}
    assert found["database"].status == "failed" and found["database"].fix in message

    await answer(url(), command_in(message))
    await copy_database(hold.settings, target)
    found = {each.name: each for each in await diagnose(on_target, hold.clock)}
    assert found["database"].status == "ok" and "fsync is off" in found["postgres"].message


@on_sqlite
async def test_reading_is_enough_for_a_backup_and_changing_rows_for_serving(
    url, guest, role, start_hold, tmp_path
):
    hold = await start_hold(database={"url": url()})
    await hold.stop()
    await answer(url(), f"GRANT USAGE ON SCHEMA {role} TO {guest}")
    target = url(f"search_path={role}", user=guest)
    as_guest = Settings.model_validate(merged(hold.config, {"database": {"url": target}}))

    with pytest.raises(SetupError, match="GRANT SELECT ON ALL TABLES") as raised:
        await back_up(as_guest, hold.clock, tmp_path / "backup")
    await answer(url(), command_in(str(raised.value)))
    await back_up(as_guest, hold.clock, tmp_path / "backup")

    await answer(url(), command_in(await refusal_of(target)))
    await hold.start(database={"url": target})
    assert await hold.operator.can_pull(await hold.operator.push(b"layer"))
    await hold.stop()


async def test_an_upgrade_asks_for_the_tables_owner(url, guest, role):
    async with connect(settings_for(url())) as db:
        await migrate(db, dict(list(bundled_migrations().items())[:-1]))
    await answer(url(), f"GRANT ALL ON SCHEMA {role} TO {guest}")
    await answer(url(), f"GRANT ALL ON ALL TABLES IN SCHEMA {role} TO {guest}")
    target = url(f"search_path={role}", user=guest)
    assert f"Connect as {role} this once" in await refusal_of(target)
    await start(url())
    await answer(url(), f"GRANT ALL ON ALL TABLES IN SCHEMA {role} TO {guest}")
    await start(target)


async def test_another_programs_table_is_left_alone(url):
    await answer(url(), "CREATE TABLE schema_migrations AS SELECT '20240101' AS version")
    assert "has a table schema_migrations" in await refusal_of(url())
    assert await answer(url(), "SELECT version FROM schema_migrations") == "20240101"


async def test_a_new_hold_refuses_an_encoding_that_lacks_characters(url, role, tls_postgres):
    await tls_postgres.execute(f"CREATE DATABASE latin OWNER {role} ENCODING 'LATIN1' TEMPLATE template0")
    try:
        assert "--encoding=UTF8" in await refusal_of(url(name="latin"))
    finally:
        await tls_postgres.execute("DROP DATABASE latin WITH (FORCE)")
