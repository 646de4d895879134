import pytest

from hold.backends.db.migrate import migrate
from hold.base.errors import SetupError
from hold.ops.backup import back_up
from hold.ops.tables import table_exists
from tests.ops.helpers import contents, faults, run_sql

APPLIED = {1: "this would fail if it ran again"}


async def test_a_failing_migration_undoes_those_that_came_with_it(db):
    second = {2: "CREATE TABLE notes (id BIGINT PRIMARY KEY); INSERT INTO facts VALUES ('a', 'b')"}
    with pytest.raises(Exception, match="nowhere"):
        await migrate(db, APPLIED | second | {3: "ALTER TABLE facts ADD extra TEXT; DELETE FROM nowhere"})
    assert not await table_exists(db, db, "notes")
    assert await db.column("SELECT version FROM schema_migrations") == [1]

    await migrate(db, APPLIED | second)
    assert await table_exists(db, db, "notes")
    assert await db.all("SELECT * FROM facts") == [("a", "b")]


async def test_a_newer_releases_database_is_refused_and_left_as_it_is(hold, tmp_path):
    await hold.stop()
    await run_sql(hold, "INSERT INTO schema_migrations VALUES (9999)")
    before = await contents(hold.settings)
    for use in (
        hold.start(),
        faults(hold, repair=True),
        back_up(hold.settings, hold.clock, tmp_path / "backup"),
    ):
        with pytest.raises(SetupError, match="newer release"):
            await use
    assert await contents(hold.settings) == before
